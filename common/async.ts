/** Like Promise.all, but fails only once every task has ended, so that none outlives what it works on. */
export async function allEnded<T extends readonly unknown[] | []>(
  tasks: T,
): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }> {
  await Promise.allSettled(tasks);
  return Promise.all(tasks);
}

/** For a task that is awaited later: until then, its failure must not count as unhandled. */
export function inBackground<T>(task: Promise<T>): Promise<T> {
  task.catch(() => {});
  return task;
}

/** Works on up to `lanes` items at a time. After a failure none is begun, and those under way end first. */
export async function eachInParallel<T>(
  items: Iterable<T>,
  lanes: number,
  work: (item: T) => Promise<void>,
): Promise<void> {
  const queue = items[Symbol.iterator]();
  let failed = false;
  const lane = async (): Promise<void> => {
    for (let next = queue.next(); !next.done && !failed; next = queue.next()) {
      await work(next.value).catch((error) => {
        failed = true;
        throw error;
      });
    }
  };
  await allEnded(Array.from({ length: lanes }, lane));
}
