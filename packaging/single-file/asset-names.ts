/* What the launcher and the build agree on. */
export const MAIN = './cfstore.cjs';
export const ADDON = 'addon';
export const LICENSES = 'licenses';
export const CODE_CACHE_SUFFIX = '.cache';
export const MODULE_PARAMETERS: string[] = ['exports', 'require', 'module', '__filename'];
