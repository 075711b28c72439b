/** The global may have been replaced by a library's, such as Bluebird, which cannot be subclassed. */
export const NativePromise = (async (): Promise<void> => {})().constructor as PromiseConstructor;
