// Numbers, sizes and ages for people.

import { session } from "../core/api.js";

/** @param {number} number */
export const count = (number) => number.toLocaleString("en");

/** @param {number} number @param {string} one */
export const plural = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;

/** @param {number[]} numbers */
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/** Such as "a, b and c". @param {string[]} names */
export const listed = (names) => new Intl.ListFormat("en-GB").format(names);

/** Compares so that route2 comes before route10. */
export const naturally = new Intl.Collator("en", { numeric: true }).compare;

/** @param {string} text */
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number} milliseconds */
export function span(milliseconds) {
  const seconds = Math.max(0, Math.round(milliseconds / 1000));
  if (seconds < 60) return `${seconds} s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)} min`;
  return seconds < 2 * 86_400 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} d`;
}

/** @param {number} milliseconds */
export const latency = (milliseconds) =>
  milliseconds < 1000
    ? `${milliseconds < 1 ? "<1" : Math.round(milliseconds)} ms`
    : `${Number((milliseconds / 1000).toFixed(1))} s`;

/** Milliseconds since `time`. @param {string} time */
export const age = (time) => Date.now() + session.clockOffset - Date.parse(time);

/** @param {string} time */
export const relative = (time) => (age(time) < -1000 ? `in ${span(-age(time))}` : `${span(age(time))} ago`);
