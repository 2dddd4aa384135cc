/** Wraps a pure function so that it reuses its result while its arguments stay the same, as they mostly do. */
export function rememberingLast<A, Result, B = undefined>(compute: (a: A, b?: B) => Result): (a: A, b?: B) => Result {
  let last: { a: A; b?: B; result: Result } | undefined;
  return (a, b) => {
    if (last === undefined || last.a !== a || last.b !== b) last = { a, b, result: compute(a, b) };
    return last.result;
  };
}
