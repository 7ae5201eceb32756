import { execFileSync, spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = `${ROOT}dist/bin/cfstore.cjs`;

/** The output of a program that must succeed. It blocks, so not for clients of an in-process server. */
export function run(command, ...args) {
  return execFileSync(command, args, { encoding: 'utf8', maxBuffer: 2 ** 30, stdio: 'pipe' }).trimEnd();
}

export function start(command, args, { input, ...options } = {}) {
  const child = spawn(command, args, options);
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  child.stdin.on('error', () => {}).end(input);
  const done = new Promise((resolve, reject) => {
    child.on('error', reject).on('close', (status, signal) => resolve({ status, signal, ...output }));
  });
  return { child, output, done };
}

export function startCfstore(repository, args, options) {
  const repo = repository ? ['--repo', repository.path ?? repository] : [];
  return start(process.execPath, [MAIN, ...repo, ...args], options);
}

/** Runs the built command. `repository` is a path, a Repository or null. */
export function cfstore(repository, ...args) {
  return startCfstore(repository, args).done;
}

/** Runs a shell script in which `cfstore` is the built command, working on `repository`. */
export function cfstoreScript(repository, script) {
  const env = { ...process.env, CFSTORE_REPO: repository.path };
  return start('bash', ['-ec', `cfstore() { "${process.execPath}" "${MAIN}" "$@"; }\n${script}`], { env }).done;
}

export async function until(condition) {
  while (!(await condition())) await new Promise((resolve) => setTimeout(resolve, 10));
}
