import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

const timeouts = { testTimeout: 120_000, hookTimeout: 120_000 };

/** The files of `npm run test:quick`: short ones, in which each test that needs root or another program says so and is skipped. */
const QUICK = [
  'cli/{help,names,output}',
  'formats/!(peer-images|directory-images)',
  'inspect/browse',
  'library/{doors,layers,options,surface}',
  'publish/{promotion,selection}',
  'pull/{small-limits,subpaths}',
  'remote/{addresses,answer-reader,handshakes,retry-schedule}',
  'store/{bulk,fsck,gc,generations,image-names,ingest,repair,repository}',
];

/** Starts the files that boot machines first. They are small, so vitest would leave one to run alone at the end. */
class LongestFirst extends BaseSequencer {
  async sort(files) {
    const isLong = ({ moduleId }) => Number(/(systemd-boot|u-boot|other-kernels)\.test/.test(moduleId));
    return (await super.sort(files)).sort((a, b) => isLong(b) - isLong(a));
  }
}

export default defineConfig({
  test: {
    reporters: ['default', './test/support/count-reporter.ts'],
    maxWorkers: 2,
    sequence: { sequencer: LongestFirst },
    // Only what runs inside the test workers is counted. The command and the FUSE server run as other processes.
    coverage: {
      include: ['src/**/*.ts'],
      exclude: ['src/cli/**', 'src/mount/fuse/**', 'src/mount/on-demand/**'],
      reporter: ['text-summary', 'html', 'json'],
      reportOnFailure: true,
    },
    projects: [
      {
        test: {
          ...timeouts,
          name: 'default',
          include: ['test/**/*.test.ts'],
          exclude: ['test/corpus/**', 'test/cfsctl/**', 'test/bucket/**'],
          setupFiles: ['test/support/setup.ts'],
        },
      },
      {
        test: {
          ...timeouts,
          name: 'quick',
          include: QUICK.map((pattern) => `test/${pattern}.test.ts`),
          setupFiles: ['test/support/setup.ts'],
        },
      },
      {
        test: {
          ...timeouts,
          name: 'cfsctl',
          include: ['test/cfsctl/*.test.ts'],
          setupFiles: ['test/support/setup.ts'],
        },
      },
      {
        test: {
          ...timeouts,
          name: 'bucket',
          include: ['test/bucket/*.test.ts'],
          setupFiles: ['test/support/setup.ts'],
        },
      },
      {
        test: {
          ...timeouts,
          name: 'corpus',
          include: ['test/corpus/*.test.ts'],
          fileParallelism: false,
          execArgv: ['--expose-gc'],
        },
      },
    ],
  },
});
