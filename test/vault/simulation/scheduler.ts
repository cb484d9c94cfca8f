import { setImmediate } from "node:timers/promises";

/** Seeded choices (a linear congruential generator, whose high bits are used). */
export class Dice {
  constructor(seed) {
    this.state = Math.imul(seed + 1, 0x9e3779b1);
    for (let turn = 0; turn < 4; turn++) this.state ^= this.fraction() * 2 ** 16;
  }

  fraction() {
    this.state = Math.imul(this.state, 1664525) + 1013904223;
    return (this.state >>> 0) / 2 ** 32;
  }

  chance(probability) {
    return this.fraction() < probability;
  }

  below(limit) {
    return Math.floor(this.fraction() * limit);
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  weighted(items, weightOf) {
    let left = this.fraction() * items.reduce((sum, item) => sum + weightOf(item), 0);
    return (
      items.find((item) => {
        left -= weightOf(item);
        return left < 0;
      }) ?? items.at(-1)
    );
  }
}

/** Lets one waiting step go on at a time, in an order that only the dice decide. */
export class Scheduler {
  #waiting = [];

  constructor(dice) {
    this.dice = dice;
  }

  /** Resolves when this step's turn has come. A small `speed` makes for a long wait. */
  turn(speed) {
    return new Promise((go) => this.#waiting.push({ speed, go }));
  }

  async runToEnd() {
    for (;;) {
      // The code under test waits for nothing but turns, so by now all of it is waiting again.
      await setImmediate();
      const step = this.dice.weighted(this.#waiting, ({ speed }) => speed);
      if (!step) return;
      this.#waiting.splice(this.#waiting.indexOf(step), 1);
      step.go();
    }
  }
}
