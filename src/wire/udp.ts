/**
 * The UDP header (RFC 768).
 *
 *     0 | source port | destination port |
 *     4 | length      | checksum         |
 */
export const LENGTH = 4;
export const CHECKSUM = 6;
export const HEADER_BYTES = 8;
