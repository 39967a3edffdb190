// When the document is drawn.
//
// The one rule for requests: an answer is put into the object that asked for it (a UnitRecord or an Errand,
// each of one unit), and never into the document. Drawing reads the objects of the unit that is chosen now.
// So an answer may be as slow as it likes, and cannot show under another unit or another span.

const LEAST_PAUSE_MS = 500;
let [draw, timer, drawnAt] = [() => {}, null, 0];

export const drawWith = (given) => (draw = given);

const isOutOfUse = (control) =>
  control.disabled || !control.getClientRects().length || getComputedStyle(control).visibility === "hidden";

// For what the user does.
export function redrawNow() {
  clearTimeout(timer);
  [timer, drawnAt] = [null, performance.now()];
  const focused = document.activeElement;
  const heir = focused?.closest("[data-focus]")?.dataset.focus;
  try {
    draw();
    // A control that has gone hands the focus on, or a keyboard's user would start again at the top.
    if (heir && isOutOfUse(focused)) document.getElementById(heir)?.focus({ preventScroll: true });
  } catch (error) {
    reportError(error); // and not thrown, which would end the loop or the write that called
  }
}

// For what the service sends.
export function redraw() {
  timer ??= setTimeout(redrawNow, drawnAt + LEAST_PAUSE_MS - performance.now());
}
