// Numbers as text, and elements. Text reaches the page through textContent only, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, className = "", text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

/** Set an element's text and class, leaving it alone if they are the same. */
export function show(target, text, className = target.className) {
  if (target.textContent !== text) target.textContent = text;
  if (target.className !== className) target.className = className;
}

const respell = (whole, signs) =>
  [...String(whole)].map((sign) => signs["0123456789-".indexOf(sign)]).join("");

export const subscript = (whole) => respell(whole, "₀₁₂₃₄₅₆₇₈₉₋");
export const powerOfTen = (exponent) => `10${respell(exponent, "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")}`;
export const count = (whole) => whole.toLocaleString("en");
export const plural = (whole, noun) => `${count(whole)} ${noun}${whole === 1 ? "" : "s"}`;

/** A name as the page shows it: x₁ for x1, and any other as it is. */
export const label = (name) => name.replace(/^([xwuyd])(\d+)$/, (_, letter, index) => letter + subscript(index));

/** Give a list these names to choose from. Unless it has them already, `first` is chosen. */
export function fill(select, names, first = 0) {
  const labels = names.map(label);
  if (labels.join("\n") === [...select.options].map(({ textContent }) => textContent).join("\n")) return;
  select.replaceChildren(...labels.map((text) => new Option(text)));
  select.selectedIndex = Math.min(first, names.length - 1);
}

export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  const [mantissa, exponent] = value.toExponential(digits - 1).split("e");
  const plain = size === 0 || (size >= 1e-3 && size < 1e6);
  const text = plain
    ? String(Number(value.toPrecision(digits)))
    : `${mantissa}×${powerOfTen(Number(exponent))}`;
  return text.replace("-", "−");
}

/** A time of a run, with as many decimals as steps of `step` seconds call for. */
export function seconds(time, step) {
  const decimals = Math.min(12, Math.max(0, Math.ceil(-Math.log10(step) - 1e-9)));
  return `${time.toFixed(decimals)} s`;
}
