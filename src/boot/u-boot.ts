/*
 * What U-Boot reads, all made from the entries.
 *
 *   extlinux/extlinux.conf   the newest version that has not failed, then the fallback, then the others
 *   extlinux/fallback.conf   the fallback alone, for `altbootcmd`
 *   extlinux/bootcount.env   while the default is on trial: its counter, which U-Boot raises
 */
import { addArguments } from '../formats/loader/command-line.js';
import {
  type BootCount,
  formatBootCount,
  formatSection,
  type Label,
  parseBootCount,
  withoutSection,
} from '../formats/loader/extlinux.js';
import type { Deployment } from './deployments.js';
import type { BootPartition } from './partition.js';

export const EXTLINUX = 'extlinux';
const MENU = `${EXTLINUX}/extlinux.conf`;
const FALLBACK = `${EXTLINUX}/fallback.conf`;
const COUNTER = `${EXTLINUX}/bootcount.env`;
const FALLBACK_LABEL = 'cfstore-fallback';
/** On the fallback's command line: the entry that U-Boot gave up on. So a board may keep its counter anywhere. */
export const GIVEN_UP = 'cfstore.failed';

export function readBootCount(partition: BootPartition): BootCount | null {
  return parseBootCount(partition.read(COUNTER)?.toString('latin1') ?? '');
}

/** What extlinux.conf has beside our section. */
export function foreignLabels(partition: BootPartition, id: string): string {
  return withoutSection(partition.read(MENU)?.toString('latin1') ?? '', id);
}

/** The counter goes before the menu, so that a new version never boots uncounted. `deployments` has the newest first. */
export async function writeExtlinux(partition: BootPartition, id: string, deployments: Deployment[]): Promise<void> {
  const usable = deployments.filter(({ state }) => state !== 'failed');
  const [first = deployments[0], ...others] = usable;
  if (!first) return;
  const labelOf = ({ name, entry }: Deployment): Label => ({ name: `cfstore-${name}`, entry });
  const previous = others.find(({ state }) => state === 'good') ?? others[0];
  const fallback = previous && {
    name: FALLBACK_LABEL,
    entry: { ...previous.entry, options: addArguments(previous.entry.options, [`${GIVEN_UP}=${first.name}`]) },
  };
  const foreign = Buffer.from(foreignLabels(partition, id), 'latin1');
  const section = (labels: Label[], fallbackName: string | null): Buffer =>
    Buffer.from(formatSection(id, labels, fallbackName));

  // A machine's first version falls back to the system that it came from.
  const isForeignFallback = !fallback && /^\s*label\s/im.test(foreign.toString('latin1'));
  await partition.replace(FALLBACK, isForeignFallback ? foreign : section([fallback ?? labelOf(first)], null));
  const counter = first.counter && {
    entry: first.name,
    count: first.counter.done,
    limit: first.counter.done + first.counter.left,
  };
  if (counter && readBootCount(partition)?.entry !== first.name)
    await partition.replace(COUNTER, Buffer.from(formatBootCount(counter)));
  const labels = [
    labelOf(first),
    ...(fallback ? [fallback] : []),
    ...others.filter((other) => other !== previous).map(labelOf),
  ];
  await partition.replace(MENU, Buffer.concat([foreign, section(labels, fallback ? FALLBACK_LABEL : null)]));
  await partition.remove([...(counter ? [] : [COUNTER]), ...partition.leftoversIn(EXTLINUX)]);
}
