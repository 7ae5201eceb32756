import { join } from 'node:path';
import { ROOT, run } from './run.js';
import { scratch } from './scratch.js';

export const SIGNED_REF = 'fixture/x86_64/stable';

/** The `store` digests come from mkcomposefs, and the `ostree` ones from libostree. */
export const SIGNED_VERSIONS = [
  {
    commit: 'c3198ef4a800bcc922127714a7965f0acc06b99c7c7e8e0ea062bc6b0c8f10d2',
    store: '5faf456d658f613945036f64db3bf1afecba841a941086699aeb703e5f02be95',
    ostree: '979b0894e707176e0c4af0b171eaac300976795311becdab8914a0771b5fc4ea',
  },
  {
    commit: 'fb3528325f579b4d996b8e2117cc472fd5ff831d8ea18b9d5d04e3ef2e574dd5',
    store: 'b6a5e383dfa2f6510834bbdc1ebf16fb6c9792b07c89921fbde87c0aa851a9ab',
    ostree: '05fa55c154962718cdcf647f92b5eaad39f93397d246c01cd960a679cdc61e01',
  },
];

/** A copy of testdata/signed.tar.gz that the test may change. */
export function unpackSigned() {
  const directory = scratch();
  run('tar', '-xzf', join(ROOT, 'testdata/signed.tar.gz'), '-C', directory);
  return join(directory, 'signed');
}
