import { MessageChannel } from "node:worker_threads";

const WORTHWHILE_BYTES = 2 ** 17;

// A closed port takes what is transferred to it, and drops it. Node 20 has no `ArrayBuffer.transfer`.
const { port1: drain } = new MessageChannel();
drain.close();

/**
 * Frees an array that nothing else holds, and empties every view of its buffer. Left to itself, V8 marks its whole
 * heap for each 64 MB of new arrays, which takes longer than the arithmetic on weights.
 */
export function discard({ buffer }: ArrayBufferView): void {
  if (buffer instanceof ArrayBuffer && buffer.byteLength >= WORTHWHILE_BYTES) drain.postMessage(null, [buffer]);
}

/** Gives what `use` makes of an array, which is then discarded unless the result lies in it. */
export function consume<From extends ArrayBufferView, To>(array: From, use: (array: From) => To): To {
  const result = use(array);
  if (!ArrayBuffer.isView(result) || result.buffer !== array.buffer) discard(array);
  return result;
}
