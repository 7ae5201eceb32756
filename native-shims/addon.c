/* The addon's exports. src/native/addon.ts has their types. */
#include "batch.h"
#include "codecs.h"
#include "differ.h"
#include "files.h"
#include "gather.h"
#include "hasher.h"
#include "heap.h"
#include "ingest.h"
#include "mapping.h"
#include "mount.h"
#include "mover.h"
#include "owner.h"
#include "presence.h"
#include "remover.h"
#include "sockets.h"
#include "unpacker.h"
#include "xattrs.h"
#include "xz.h"

static const struct {
  const char *name;
  napi_callback function;
} functions[] = {
    {"actAs", js_act_as},
    {"addBytes", js_add_bytes},
    {"attachMount", js_attach_mount},
    {"bindWritable", js_bind_writable},
    {"changeMount", js_change_mount},
    {"collectGarbage", js_collect_garbage},
    {"createMount", js_create_mount},
    {"describeErrno", js_describe_errno},
    {"exchange", js_exchange},
    {"fileSize", js_file_size},
    {"findPresent", js_find_present},
    {"gatherMembers", js_gather_members},
    {"gatherPieces", js_gather_pieces},
    {"hasLibdeflate", js_has_libdeflate},
    {"hashFiles", js_hash_files},
    {"ingestDiscard", js_ingest_discard},
    {"ingestOpen", js_ingest_open},
    {"ingestRun", js_ingest_run},
    {"limitMallocSlack", js_limit_malloc_slack},
    {"lockFile", js_lock_file},
    {"lockRecords", js_lock_records},
    {"loopConfigure", js_loop_configure},
    {"loopFindFree", js_loop_find_free},
    {"makeBspatch", js_make_bspatch},
    {"makeNode", js_make_node},
    {"mapFile", js_map_file},
    {"matchBlocks", js_match_blocks},
    {"measureVerity", js_measure_verity},
    {"moveObjects", js_move_objects},
    {"probeLease", js_probe_lease},
    {"readXattrs", js_read_xattrs},
    {"receiveDescriptor", js_receive_descriptor},
    {"releaseMemory", js_release_memory},
    {"removeMany", js_remove_many},
    {"removeXattr", js_remove_xattr},
    {"renameIfAbsent", js_rename_if_absent},
    {"setXattr", js_set_xattr},
    {"socketPair", js_socket_pair},
    {"syncFilesystem", js_sync_filesystem},
    {"trimMalloc", js_trim_malloc},
    {"unmapFile", js_unmap_file},
    {"startSession", js_start_session},
    {"unmount", js_unmount},
    {"unpackerClose", js_unpacker_close},
    {"unpackerOpen", js_unpacker_open},
    {"unpackerStep", js_unpacker_step},
    {"verityDigest", js_verity_digest},
    {"xzDecode", js_xz_decode},
    {"xzEncode", js_xz_encode},
    {"zstdCompress", js_zstd_compress},
    {"zstdCompressInto", js_zstd_compress_into},
    {"zstdDecompress", js_zstd_decompress},
};

NAPI_MODULE_INIT() {
  for (size_t i = 0; i < sizeof functions / sizeof *functions; i++) {
    napi_value function = NULL;
    napi_create_function(env, functions[i].name, NAPI_AUTO_LENGTH, functions[i].function, NULL, &function);
    napi_set_named_property(env, exports, functions[i].name, function);
  }
  return exports;
}
