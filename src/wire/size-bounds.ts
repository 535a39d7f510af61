// The fixed bounds of the wire format. Those that users can change are in limits.ts.

/** Room for the encoding around a value, so that a buffer of exactly `maxValueBytes` travels. */
export const ENCODING_SLACK = 1024;

export const MAX_DEPTH = 500;

export const MAX_NAME_BYTES = 256;

export const MAX_HEADER_BYTES = 16 * 1024;

export const MAX_CHAIN = 64;
