/* What the launcher and the build agree on. */
export const MAIN = './cfstore.cjs';
export const ADDON = 'addon';
export const LICENSES = 'licenses';
export const CODE_CACHE_SUFFIX = '.cache';
/** How the files of the command's own modules start, during the build. */
export const OWN_MODULE_PREFIX = 'own-';
