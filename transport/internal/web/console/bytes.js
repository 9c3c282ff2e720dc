// Keys and values are bytes. A key is carried percent-encoded, as a URL wants it.

const decodeBase64 = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
const hex = (n, digits = 2) => n.toString(16).padStart(digits, "0");

/** The percent-encoded form of the field `name` of a reply. */
export function encoded(object, name) {
  if (name in object) return encodeURIComponent(object[name]);
  return Array.from(decodeBase64(object[`${name}_base64`]), (byte) => `%${hex(byte)}`).join("");
}

/** Spells out the characters that would hide or reorder the text around them. */
export const visible = (text) =>
  text.replace(/[^\P{Cc}\n\t]|[\p{Bidi_Control}\u200b\u2028\u2029\ufeff]/gu, (c) => {
    const code = c.codePointAt(0);
    return code < 0x80 ? `\\x${hex(code)}` : `\\u${hex(code, 4)}`;
  });

const escapeByte = (byte) => (byte >= 0x20 && byte < 0x7f ? String.fromCharCode(byte) : `\\x${hex(byte)}`);

/** The text for a percent-encoded key. */
export function keyText(key) {
  try {
    return visible(decodeURIComponent(key)) || "(the empty key)";
  } catch {
    return key.replace(/%([0-9a-f]{2})/gi, (_, digits) => escapeByte(parseInt(digits, 16)));
  }
}

/** The text for an entry's value, cut short after `maxLength` characters. */
export function valueText(entry, maxLength = Infinity) {
  const source = entry.value ?? decodeBase64(entry.value_base64);
  const part = source.slice(0, maxLength);
  const text = "value" in entry ? visible(part) : Array.from(part, escapeByte).join("");
  const ellipsis = part.length < source.length ? "…" : "";
  return text + ellipsis;
}
