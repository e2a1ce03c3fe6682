// A `<details>` that floats over the page, and closes on Escape or when the user goes elsewhere.

/** Gives a function that closes it, and hands the focus back to its summary. */
export function popover(details) {
  function close() {
    details.open = false;
    details.querySelector("summary").focus();
  }
  details.addEventListener("keydown", ({ key }) => key === "Escape" && close());
  for (const type of ["pointerdown", "focusin"]) {
    addEventListener(type, ({ target }) => (details.open &&= details.contains(target)));
  }
  return close;
}
