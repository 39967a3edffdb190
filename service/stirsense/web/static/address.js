// What the page shows, as its address holds it: #unit?from=&to=&run=&last=&show=. So it can be reloaded and sent.

let place = {};

export const addressed = () => place;

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

// The window and the group of trends stay when another unit is chosen.
export function readAddress(url) {
  const [unit, query] = new URL(url).hash.slice(1).split("?");
  const { last, show, from, to, run } = { last: place.last, show: place.show, ...fieldsOf(query) };
  place = { unit: decoded(unit), from, to, run, last, show };
}

const fieldsOf = (query) => Object.fromEntries(new URLSearchParams(query));

export function amendAddress(changes) {
  place = { ...place, ...changes };
  const { unit, ...fields } = place;
  const query = String(new URLSearchParams(Object.entries(fields).filter(([, value]) => value)));
  history.replaceState(null, "", `#${encodeURIComponent(unit)}${query && `?${query.replaceAll("%3A", ":")}`}`);
}
