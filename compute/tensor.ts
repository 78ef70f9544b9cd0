import { product } from "../common/arrays.js";
import { BLOCK_TYPES, type BlockType } from "../kernel/block-types.js";
import type { Pointer } from "./ggml.js";

/** A tensor of blocks can only be the weights of a product. Its `bytes` are a weight's share of a block. */
const BLOCKS = Object.fromEntries(
  Object.entries(BLOCK_TYPES).map(([name, { id, weights, bytes }]) => [name, { id, bytes: bytes / weights }]),
) as Record<BlockType, { id: number; bytes: number }>;

export const ELEMENT_TYPES = {
  ...BLOCKS,
  F32: { id: 0, bytes: 4 },
  F16: { id: 1, bytes: 2 },
  U8: { id: 24, bytes: 1 },
  I32: { id: 26, bytes: 4 },
  BF16: { id: 30, bytes: 2 },
} as const;

export type ElementType = keyof typeof ELEMENT_TYPES;
export type Shape = readonly number[];

/** Values on a device, with up to four axes. Shapes read as in PyTorch: the last axis is the innermost. */
export interface TensorOn<Owner> {
  readonly engine: Owner;
  readonly handle: Pointer;
  readonly type: ElementType;
  readonly shape: Shape;
  /** In elements. */
  readonly strides: Shape;
  /** The tensor whose memory a view shows. */
  readonly base?: TensorOn<Owner>;
}

type Tensor = TensorOn<unknown>;

export function denseStrides(shape: Shape): number[] {
  const strides = shape.slice();
  for (let axis = shape.length - 1, stride = 1; axis >= 0; stride *= shape[axis--]) strides[axis] = stride;
  return strides;
}

export function sameShape(a: Shape, b: Shape): boolean {
  return a.length === b.length && a.every((length, axis) => length === b[axis]);
}

export function isDense({ shape, strides }: Tensor): boolean {
  return denseStrides(shape).every((stride, axis) => stride === strides[axis] || shape[axis] === 1);
}

export function byteLength({ shape, type }: Tensor): number {
  return product(shape) * ELEMENT_TYPES[type].bytes;
}

/** The length of the last axis. */
export function widthOf({ shape }: Tensor): number {
  return shape[shape.length - 1];
}

/** ggml counts four axes, from the innermost. */
export function ggmlSizes(shape: Shape): [number, number, number, number] {
  const axes = shape.length;
  const size = (back: number): number => (back > axes ? 1 : shape[axes - back]);
  return [size(1), size(2), size(3), size(4)];
}

/** A failed assertion in ggml aborts the process, so operations check their shapes first. */
export function expectShapes(fits: boolean, operation: string, ...tensors: Tensor[]): void {
  if (fits) return;
  throw new Error(`${operation} cannot take ${tensors.map(({ type, shape }) => `${type}[${shape}]`).join(", ")}`);
}
