package storage

import (
	"errors"
	"maps"
	"testing"

	"pgregory.net/rapid"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

func TestAnAcceptedRecordLastsUntilItExpiresOrIsReplaced(t *testing.T) {
	type place struct {
		id     routing.ID
		subkey string
	}
	rapid.Check(t, func(t *rapid.T) {
		limits := Limits{SubkeysPerKey: 2, BytesPerKey: 700, BytesPerWriter: 900, Bytes: 1300}
		s, model, now := New(limits), map[place]float64{}, 0.0
		for range rapid.IntRange(1, 80).Draw(t, "steps") {
			now += float64(rapid.IntRange(0, 1).Draw(t, "tick"))
			maps.DeleteFunc(model, func(_ place, expires float64) bool { return expires <= now })
			at := place{routing.ID{rapid.ByteMax(3).Draw(t, "key")}, rapid.SampledFrom([]string{"", "a", "b", "c"}).Draw(t, "subkey")}
			r := Record{Subkey: []byte(at.subkey), Value: make([]byte, rapid.IntRange(0, 200).Draw(t, "size")), Expires: now + float64(rapid.IntRange(0, 9).Draw(t, "ttl"))}
			rival := func(p place, _ float64) bool { return p.id == at.id && (p == at || p.subkey == "" || at.subkey == "") }
			wins := r.Expires > now
			for p, expires := range model {
				wins = wins && (!rival(p, expires) || expires < r.Expires)
			}
			err := s.Put(at.id, r, rapid.SampledFrom([]string{"x", "y"}).Draw(t, "writer"), now)
			if wins != (err == nil || errors.Is(err, ErrFull)) {
				t.Fatalf("should win: %v; got %v", wins, err)
			}
			if err == nil {
				maps.DeleteFunc(model, rival)
				model[at] = r.Expires
			}

			held, size := map[place]float64{}, 0
			for _, id := range s.Keys() {
				for _, r := range s.Get(nil, id, now) {
					held[place{id, string(r.Subkey)}] = r.Expires
					size += len(r.Subkey) + len(r.Value) + Overhead
				}
			}
			if !maps.Equal(held, model) || size != s.Bytes() || size > limits.Bytes {
				t.Fatalf("holds %v in %d bytes, counted as %d; want %v", held, size, s.Bytes(), model)
			}
		}
		if s.Expire(now + 10); s.Len()+s.Bytes()+len(s.keys)+len(s.accounts) > 0 {
			t.Fatal("something outlived its records")
		}
	})
}

func TestACacheEvictsWhatExpiresFirst(t *testing.T) {
	s := New(Limits{SubkeysPerKey: 1, BytesPerKey: 1e6, BytesPerWriter: 1e6, Bytes: 2 * Overhead, Evict: true})
	for i, expires := range []float64{9, 5, 7} {
		if err := s.Put(routing.ID{byte(i)}, Record{Expires: expires}, "", 0); err != nil {
			t.Fatal(err)
		}
	}
	if s.Len() != 2 || s.Get(nil, routing.ID{1}, 0) != nil {
		t.Fatalf("holds %v", s.Keys())
	}
}
