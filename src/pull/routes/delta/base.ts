import { rethrowUnexpected } from '../../../errors.js';
import { type Checksum, idBytes } from '../../../formats/ids.js';
import { ObjectMap } from '../../../formats/repository/object-map.js';
import { type StoredObject, storedFileSize } from '../../../formats/repository/stored-object.js';
import {
  commitStreamDigest,
  encodeFileMap,
  OBJECT_MAP_REF,
  openCommit,
  readCommitStream,
} from '../../../store/commits.js';
import { hasObject, readObject } from '../../../store/objects.js';
import type { Repository } from '../../../store/repository.js';

/** This many files stand for the rest when a base is checked. */
const SAMPLE = 512;

/** The stored commit that a delta starts from, seen through its object id map. */
export class DeltaBase {
  readonly commit: Checksum;
  readonly #repository: Repository;
  readonly #map: ObjectMap;

  /** Null if the commit is not stored, or cannot be read. */
  static open(repository: Repository, commit: Checksum): DeltaBase | null {
    try {
      return commitStreamDigest(repository, commit) ? new DeltaBase(repository, commit) : null;
    } catch (error) {
      rethrowUnexpected(error);
      return null;
    }
  }

  constructor(repository: Repository, commit: Checksum) {
    const stream = readCommitStream(repository, commit);
    const digest = stream.namedRefs.get(OBJECT_MAP_REF);
    let bytes: Buffer | undefined;
    try {
      bytes = digest && readObject(repository, digest);
    } catch (error) {
      rethrowUnexpected(error);
    }
    this.commit = commit;
    this.#repository = repository;
    this.#map = new ObjectMap(
      bytes ?? encodeFileMap(openCommit(commit, stream), repository.algorithm),
      repository.algorithm,
    );
  }

  find(id: Checksum): StoredObject | null {
    const entry = this.#map.find(idBytes(id));
    return entry < 0 ? null : this.#map.objectOf(entry);
  }

  /** The share of its files that are gone. Ids are hashes, so every n-th entry is a fair sample. */
  missingShare(): number {
    const stride = Math.ceil(this.#map.size / SAMPLE);
    let [position, checked, missing] = [0, 0, 0];
    this.#map.forEachEntry((entry) => {
      const object = position++ % stride === 0 ? this.#map.objectOf(entry) : null;
      if (!object?.digest) return;
      checked++;
      if (!hasObject(this.#repository, object.digest, storedFileSize(object))) missing++;
    });
    return missing / (checked || 1);
  }
}
