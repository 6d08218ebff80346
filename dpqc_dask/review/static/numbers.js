"use strict";
// Fields for numbers. They are text fields, since the arrow keys would change the browser's own by 1.

function refusal(name, text, [low, high]) {
  const value = Number(text.replace(",", ".").replace("−", "-"));
  if (!Number.isFinite(value) || /^0[xob]/i.test(text)) return [NaN, `${name}: "${text}" is not a number, so it is not used.`];
  if (value >= (low ?? -Infinity) && value <= (high ?? Infinity)) return [value, ""];
  const allowed = high === null ? `at least ${low}` : low === null ? `at most ${high}` : `between ${low} and ${high}`;
  return [NaN, `${name} must be ${allowed}, so ${text} is not used.`];
}

// `rule` gives the field's name and limits, and whether it may be empty. `read` and `write` hold its value.
function watchNumber(input, { rule, read, write }) {
  let before;
  Object.assign(input, { inputMode: "decimal", autocomplete: "off", spellcheck: false });
  input.classList.add("number");
  input.onfocus = () => (before = read());
  input.oninput = () => {
    const { name, limits, optional } = rule(), text = input.value.trim(), unfinished = /^[-+−]?[.,]?$/.test(text);
    const [value, cause] = unfinished ? [optional && !text ? undefined : NaN, ""] : refusal(name, text, limits);
    input.setAttribute("aria-invalid", Boolean(cause));
    $("refused").textContent = cause;
    // On the way to 1.85, the field held 1, which must not be what stays.
    write(Number.isNaN(value) ? before : value);
  };
  input.onblur = () => {
    input.removeAttribute("aria-invalid");
    input.value = read() ?? "";
  };
  return input;
}
