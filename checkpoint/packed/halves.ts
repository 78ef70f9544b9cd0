// A BF16 value is sign, eight bits of exponent, seven of mantissa. Its halves are the exponent and the other eight bits.

function wordsOf(bytes: Uint8Array): Int32Array {
  return new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length >> 2);
}

/** Four values at a time. All three arrays start at a multiple of 4, and `values` at one of 2 for the tail. */
export function splitHalves(values: Uint8Array, exponents: Uint8Array, mantissas: Uint8Array): void {
  const [from, high, low] = [wordsOf(values), wordsOf(exponents), wordsOf(mantissas)];
  const fours = values.length >> 3;
  for (let i = 0; i < fours; i++) {
    const a = from[2 * i];
    const b = from[2 * i + 1];
    high[i] = ((a >>> 7) & 0x00ff00ff) | ((b << 1) & 0xff00ff00);
    low[i] = (a & 0x007f007f) | ((a >>> 8) & 0x00800080) | ((b << 8) & 0x7f007f00) | (b & 0x80008000);
  }
  for (let i = 4 * fours; i < values.length >> 1; i++) {
    exponents[i] = (values[2 * i + 1] << 1) | (values[2 * i] >> 7);
    mantissas[i] = (values[2 * i + 1] & 0x80) | (values[2 * i] & 0x7f);
  }
}

export function joinHalves(exponents: Uint8Array, mantissas: Uint8Array, values: Uint8Array): void {
  const [to, high, low] = [wordsOf(values), wordsOf(exponents), wordsOf(mantissas)];
  const fours = values.length >> 3;
  for (let i = 0; i < fours; i++) {
    const e = high[i];
    const m = low[i];
    to[2 * i] = ((e & 0x00ff00ff) << 7) | (m & 0x007f007f) | ((m & 0x00800080) << 8);
    to[2 * i + 1] = ((e >>> 1) & 0x7f807f80) | ((m >>> 8) & 0x007f007f) | (m & 0x80008000);
  }
  for (let i = 4 * fours; i < values.length >> 1; i++) {
    values[2 * i] = (exponents[i] << 7) | (mantissas[i] & 0x7f);
    values[2 * i + 1] = (exponents[i] >> 1) | (mantissas[i] & 0x80);
  }
}
