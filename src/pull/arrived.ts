/* A pull takes over the files that an on-demand mount of the same commit has fetched. */
import { ifPossible } from '../errors.js';
import { filterRows, NONE } from '../formats/columns.js';
import { parseIndex } from '../formats/on-demand-index.js';
import { FILE } from '../formats/repository/object-table.js';
import { findContents } from '../store/objects.js';
import { keyOf, listPending, readBatches, readPendingIndex } from '../store/pending.js';
import type { FoundCommit } from './find-commit.js';
import type { ReadOnlySession } from './session.js';

/** A batch lists an object only once each row that has it has been checked, so nothing here rests on the index's word. */
export async function inheritArrived({ repository, inventory }: ReadOnlySession, found: FoundCommit): Promise<void> {
  for (const pending of found.stored ? [] : listPending(repository).filter(({ commit }) => commit === found.id)) {
    await ifPossible(async () => {
      const content = readPendingIndex(repository, pending);
      if (!content) return;
      const [table, { digests }] = [parseIndex(content), readBatches(repository, keyOf(pending))];
      const hasArrived = (row: number): boolean =>
        table.digestOf(row) !== NONE && digests.findMember(table.digests, table.digestOf(row)) !== NONE;
      const rows = filterRows(table.rows(FILE), hasArrived);
      const present = await findContents(repository, table, rows, { byNameOnly: false });
      for (const row of rows.filter((_, index) => present[index] === 1))
        inventory.addRecovered(table.idOf(row), FILE, table.objectOf(row));
    });
  }
}
