// A validator that rejects values over 1 KiB. See docs/plugin-abi.md.
// clang --target=wasm32 -O2 -fno-builtin -nostdlib -Wl,--no-entry -o plugin.wasm limit.c
typedef unsigned char u8;
typedef unsigned long long u64;
typedef struct { u8 *at, *end; } span;
#define EXPORT(name) __attribute__((export_name(name)))
#define PUT(bytes) for (unsigned i = 0; i < sizeof bytes - 1; i++) *out++ = bytes[i]

static u8 call[32 << 20], reply[64 << 10];

static u64 varint(span *s) {
  u64 n = 0;
  for (int shift = 0;; shift += 7) {
    n |= (u64)(*s->at & 127) << shift;
    if (*s->at++ < 128) return n;
  }
}

// next finds the next bytes or message with a field number, and skips the rest.
static int next(span *s, u64 number, span *found) {
  while (s->at < s->end) {
    u64 tag = varint(s), type = tag & 7;
    u64 size = type == 1 ? 8 : type == 5 ? 4 : varint(s);
    if (type == 0) continue;
    s->at += size;
    if (tag >> 3 == number) return *found = (span){s->at - size, s->at}, 1;
  }
  return 0;
}

EXPORT("hypha_v1_buffer") u8 *buffer(unsigned size) { return size <= sizeof call ? call : 0; }

EXPORT("hypha_v1_call") u64 answer(unsigned size) {
  span whole = {call, call + size}, again = whole, batch, record, value;
  u8 *out = reply;
  if (next(&whole, 1, &batch)) { // Call.describe
    PUT("\x12\x0b\x0a\x09" "validator"); // description { kinds }
  } else if (next(&again, 3, &batch)) { // Call.validate
    while (next(&batch, 1, &record)) { // Validate.records
      if (next(&record, 5, &value) && value.end - value.at > 1024) { // Record.value
        PUT("\x1a\x19\x12\x17" "the value is over 1 KiB"); // verdicts { reason }
      } else {
        PUT("\x1a\x02\x08\x01"); // verdicts { accept }
      }
    }
  } // Call.configure needs only an empty reply.
  return (u64)(unsigned long)reply << 32 | (out - reply);
}
