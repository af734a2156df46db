// The sound of a result, for a lane where nobody watches the screen.

/**
 * Each note is its pitch in hertz and its length in seconds.
 * @type {Record<string, [number, number][]>}
 */
const TUNES = {
  good: [[1047, 0.09], [1568, 0.16]],
  bad: [[220, 0.25], [185, 0.4]],
  doubt: [[660, 0.12], [523, 0.12], [660, 0.12], [523, 0.12]],
};

/** @type {AudioContext | undefined} */
let speaker;

/**
 * A browser stays silent until the page has been touched once.
 * @param {string} tone
 */
export function play(tone) {
  speaker ??= new AudioContext();
  speaker.resume();
  // Notes would otherwise queue up, and all sound at that first touch.
  if (!navigator.userActivation.hasBeenActive && speaker.state !== "running") return;
  let start = speaker.currentTime;
  for (const [frequency, seconds] of TUNES[tone] ?? []) {
    const note = new OscillatorNode(speaker, { frequency, type: "triangle" });
    note.connect(speaker.destination);
    note.start(start);
    start += seconds;
    note.stop(start);
  }
}
