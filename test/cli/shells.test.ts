/* The tab key in real shells, on a real terminal. */
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { addRemote, pull } from '../../src/index.js';
import { Forge } from '../support/forge.js';
import { needs } from '../support/needs.js';
import { MAIN, run } from '../support/run.js';
import { directoryIn, newRepository, scratch } from '../support/scratch.js';

const HOSTILE = 'a $(touch owned) `touch owned`;*';
// Each defines `cfstore` to record the words it gets, unless it is asked to complete.
const POSIX =
  'cfstore() { if [ "$1" = __complete ]; then command cfstore "$@"; else printf "%s\\n" "$@" > words; fi; }';
const SHELLS = {
  bash: ['bash --norc', `source <(cfstore completion bash); ${POSIX}`],
  zsh: ['zsh -f', `autoload compinit; compinit -u -D; source <(cfstore completion zsh); ${POSIX}`],
  fish: [
    'fish --no-config',
    'cfstore completion fish | source; function cfstore; if test $argv[1] = __complete; command cfstore $argv; else; printf "%s\\n" $argv > words; end; end',
  ],
};

test.for(Object.keys(SHELLS))(
  '%s completes commands, options, refs and paths, and runs none of them',
  async (shell, context) => {
    needs(context, 'tmux', shell);
    const [home, forge, repository] = [scratch(), new Forge(), await newRepository()];
    forge.commit('os/base', { etc: { [HOSTILE]: 'x' } });
    await addRemote(repository, 'fleet', forge.path, { verify: false });
    await pull(repository, 'fleet', ['os/base']);
    symlinkSync(MAIN, join(directoryIn(home, 'bin'), 'cfstore'));
    writeFileSync(join(home, 'some.dump'), '');

    const socket = ['-S', join(home, 'socket'), '-f', '/dev/null'];
    const [command, setUp] = SHELLS[shell];
    const variables = [`HOME=${home}`, `PATH=${home}/bin:${process.env.PATH}`, `CFSTORE_REPO=${repository.path}`];
    run(
      'tmux',
      ...socket,
      'new-session',
      '-d',
      '-x',
      '200',
      '-c',
      home,
      'env',
      ...variables,
      'HISTFILE=/dev/null',
      ...command.split(' '),
    );
    onTestFinished(() => spawnSync('tmux', [...socket, 'kill-server']));
    const type = (text) => run('tmux', ...socket, 'send-keys', '-l', `${text}\r`);
    const recorded = () => (existsSync(`${home}/words`) ? readFileSync(`${home}/words`, 'utf8') : '');
    type(setUp);
    for (const [keys, words] of [
      ['chec\t--user\t', ['checkout', '--user-mode']],
      ['remote sh\tfl\t', ['remote', 'show', 'fleet']],
      ['show fleet:o\t', ['show', 'fleet:os/base']],
      ['image --layout os\t', ['image', '--layout', 'ostree']],
      ['image --layout=st\t', ['image', '--layout=store']],
      ['mkimage --from-dump som\t', ['mkimage', '--from-dump', 'some.dump']],
      ['cat fl\t/e\t\t', ['cat', 'fleet:os/base', `/etc/${HOSTILE}`]],
    ]) {
      type(`cfstore ${keys}`);
      await expect.poll(recorded, { timeout: 30_000 }).toBe(`${words.join('\n')}\n`);
    }
    expect(existsSync(join(home, 'owned'))).toBe(false);
  },
);
