/*
 * The bytes of an image being written. An image takes a few hundred thousand small writes, mostly before the
 * code is optimised, and Buffer's methods spend several calls on the arguments of each.
 */
export class Output {
  readonly bytes: Buffer;
  readonly view: DataView;

  constructor(size: number) {
    this.bytes = Buffer.alloc(size);
    this.view = new DataView(this.bytes.buffer, this.bytes.byteOffset, size);
  }

  /** One byte for each character. */
  text(at: number, text: string): void {
    const { bytes } = this;
    for (let index = 0; index < text.length; index++) bytes[at + index] = text.charCodeAt(index);
  }

  /** One byte for each two hex digits. */
  hex(at: number, digits: string): void {
    const { bytes } = this;
    for (let index = 0; index < digits.length; index += 2) {
      const high = digits.charCodeAt(index);
      const low = digits.charCodeAt(index + 1);
      // A letter has bit 6 set, and its low bits count from 1.
      bytes[at + (index >> 1)] = (((high & 15) + 9 * (high >> 6)) << 4) | ((low & 15) + 9 * (low >> 6));
    }
  }
}
