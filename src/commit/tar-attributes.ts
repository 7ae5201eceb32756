/* A tarball can state attributes that no file can have. libostree would store such a file, and then call it corrupt. */
import { type Attributes, fileType, S_IFLNK, type Xattr } from '../formats/inode.js';

const ACCESS_ACL = 'system.posix_acl_access';
/** An ACL is a version of four bytes, and then entries: a u16 tag, u16 permissions and a u32 id. */
const [ACL_HEADER_SIZE, ACL_ENTRY_SIZE] = [4, 8];
const [ACL_OWNER, ACL_GROUP, ACL_MASK, ACL_OTHER] = [0x01, 0x04, 0x10, 0x20];

/** The attributes that a file has once those of its entry are applied to it. The xattrs must be sorted. */
export function asOnDisk({ uid, gid, mode, xattrs }: Attributes): Attributes {
  // Reading a file, libostree drops an xattr whose value is empty.
  const unique = withoutRepeats(xattrs).filter(({ value }) => value.length > 0);
  const acl = unique.find(({ name }) => name === ACCESS_ACL);
  // Linux gives every symlink all permissions, whatever "tar --mode" or another system has written.
  if (fileType({ mode }) === S_IFLNK) return { uid, gid, mode: S_IFLNK | 0o777, xattrs: unique };
  return { uid, gid, mode: acl ? modeUnderAcl(mode, Buffer.from(acl.value, 'latin1')) : mode, xattrs: unique };
}

/** bsdtar writes each xattr in two forms, as GNU tar does an SELinux label. Only the longer has the label's final NUL. */
function withoutRepeats(xattrs: readonly Xattr[]): Xattr[] {
  const unique: Xattr[] = [];
  for (const xattr of xattrs) {
    const last = unique.at(-1);
    if (last?.name !== xattr.name) unique.push(xattr);
    else if (xattr.value.length > last.value.length) unique[unique.length - 1] = xattr;
  }
  return unique;
}

/** Setting an ACL sets the permissions too. The group's are then the ACL's mask, where libarchive gives the group's entry. */
function modeUnderAcl(mode: number, acl: Buffer): number {
  const granted = new Map<number, number>();
  for (let at = ACL_HEADER_SIZE; at + ACL_ENTRY_SIZE <= acl.length; at += ACL_ENTRY_SIZE)
    granted.set(acl.readUInt16LE(at), acl.readUInt16LE(at + 2) & 7);
  const [owner, other] = [granted.get(ACL_OWNER), granted.get(ACL_OTHER)];
  const group = granted.get(ACL_MASK) ?? granted.get(ACL_GROUP);
  if (owner === undefined || group === undefined || other === undefined) return mode;
  return (mode & ~0o777) | (owner << 6) | (group << 3) | other;
}
