/* Bundles the command. Node spends longer finding and linking 150 modules than most commands spend working. */
import { readFileSync } from 'node:fs';
import { defineConfig } from 'rolldown';

/** To sh, `':' //;` is a command that does nothing. To Node it is a string, and the start of a comment. */
const findNode = readFileSync('packaging/find-node.sh', 'utf8')
  .split('\n')
  .flatMap((line) => (line.startsWith('#!') ? line : /^(#|$)/.test(line) ? [] : `':' //; ${line}`))
  .join('\n');

export default defineConfig({
  input: { cfstore: './dist/cli/main.js' },
  platform: 'node',
  // Dependencies stay outside, so that an update to one takes effect.
  external: /^[^./]/,
  output: {
    // As deep as `dist/native`, whose path to the addon is relative.
    dir: 'dist/bin',
    cleanDir: true,
    // Importing one of Node's modules, unlike requiring it, loads everything that it would have loaded lazily.
    format: 'cjs',
    dynamicImportInCjs: false,
    strict: true,
    entryFileNames: '[name].cjs',
    chunkFileNames: '[name].cjs',
    comments: false,
    postBanner: ({ isEntry }) => (isEntry ? findNode : ''),
    // Each takes what it imports and no earlier one has, so that a command loads few files and little that it does not use.
    codeSplitting: {
      groups: [
        { name: 'messages', test: /dist\/(errors|text|version|options\/\w+|store\/refs\/end-of-life-text)\.js$/ },
        { name: 'store', test: /dist\/store\/(repository|refs\/revisions)\.js$/ },
        { name: 'erofs', test: /dist\/formats\/erofs\/writer\.js$/ },
        { name: 'writing', test: /dist\/store\/(init|refs\/refs|cache\/(lookup|update))\.js$/ },
        { name: 'pulling', test: /dist\/pull\/pull\.js$/ },
      ],
    },
  },
});
