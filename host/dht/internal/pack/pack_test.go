package pack

import (
	"bytes"
	"errors"
	"math"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

func TestEncodingAgreesWithAnotherAtEveryBoundary(t *testing.T) {
	var values []any
	for _, shift := range []int{0, 4, 5, 7, 8, 15, 16, 31, 32, 62} {
		for n := int64(1)<<shift - 1; n <= 1<<shift+1; n++ {
			if values = append(values, n, -n); shift <= 16 {
				values = append(values, strings.Repeat("x", int(n)), make([]byte, n), make([]any, n))
			}
		}
	}
	for _, v := range append(values, uint64(math.MaxUint64), int64(math.MinInt64), 0.1, false) {
		var want bytes.Buffer
		enc := msgpack.NewEncoder(&want)
		enc.UseCompactInts(true)
		got, err := Marshal(v)
		back, backErr := Unmarshal(got)
		if err := errors.Join(err, backErr, enc.Encode(v)); err != nil || !bytes.Equal(got, want.Bytes()) || !reflect.DeepEqual(back, v) {
			t.Errorf("%T: got %.10x; want %.10x; %v", v, got, want.Bytes(), err)
		}
	}
}

func TestNestingIsBounded(t *testing.T) {
	nested := func(depth int) []byte { return append(bytes.Repeat([]byte{0x91}, depth), 0xc0) }
	if _, err := Unmarshal(nested(MaxDepth)); err != nil {
		t.Error(err)
	}
	cycle := []any{nil}
	cycle[0] = cycle
	_, tooDeep := Unmarshal(nested(MaxDepth + 1))
	if _, endless := Marshal(cycle); !errors.Is(tooDeep, errDepth) || !errors.Is(endless, errDepth) {
		t.Errorf("got %v and %v", tooDeep, endless)
	}
}

func TestAPromisedLengthAllocatesNothing(t *testing.T) {
	for _, code := range []byte{0xc6, 0xc9, 0xdb, 0xdd, 0xdf} {
		b := []byte{code, 0xff, 0xff, 0xff, 0xff, 0}
		var err error
		if allocs := testing.AllocsPerRun(1, func() { _, err = Unmarshal(b) }); allocs > 0 || err == nil {
			t.Errorf("code %#x: %v allocations, error %v", code, allocs, err)
		}
	}
}

func TestConvertBelievesNoCountInsideAnExtension(t *testing.T) {
	const promise = "\x81\xdd\x00\xff\xff\xff" // a map whose key is a list of 16 million
	nested, _ := Marshal(Map{{"k", Extension{extTime, []byte(promise + "..")}}})
	for _, v := range []any{
		map[string]any{"k": Extension{1, []byte(promise)}},
		map[string]any{"k": Extension{extTime, []byte(promise + "..")}},
		Map{{"k", Extension{1, []byte("\xc0\xa1j" + promise)}}, {"l", nil}},
		Extension{1, nested},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		err := Convert(v, new(map[string]map[any]any))
		runtime.ReadMemStats(&after)
		if grown := after.TotalAlloc - before.TotalAlloc; err == nil || grown > 1<<20 {
			t.Errorf("%v: %d bytes, error %v", v, grown, err)
		}
	}
}

func TestConvertReadsATimeInEachForm(t *testing.T) {
	for _, want := range []time.Time{time.Unix(0x81000000, 0), time.Unix(1<<33, 0x81<<22), time.Unix(-1, 5)} {
		b, _ := Marshal(want)
		v, err := Unmarshal(b)
		var got time.Time
		if err := errors.Join(err, Convert(v, &got)); err != nil || !got.Equal(want) {
			t.Errorf("%v became %v: %v", want, got, err)
		}
	}
}

func FuzzUnmarshal(f *testing.F) {
	seed, _ := Marshal(Tuple{"a", -300, 1.5, []byte{1}, Map{{Tuple{1}, nil}}, map[string]any{"k": true}, Extension{3, []byte{1}}})
	dictionary, _ := MarshalDictionary([]Item{{seed, seed, 1}})
	f.Add(seed)
	f.Add(dictionary)
	f.Fuzz(func(t *testing.T, b []byte) {
		if items, err := UnmarshalDictionary(b, 100); err == nil {
			again, _ := MarshalDictionary(items)
			if back, err := UnmarshalDictionary(again, 100); err != nil || len(back) != len(items) {
				t.Fatalf("a dictionary did not survive: %v", err)
			}
		}
		v, err := Unmarshal(b)
		if err != nil {
			return
		}
		_ = Convert(v, new(map[any]any)) // must not panic
		once, err := Marshal(v)
		back, backErr := Unmarshal(once)
		if twice, _ := Marshal(back); err != nil || backErr != nil || !bytes.Equal(once, twice) {
			t.Fatalf("%x became %x and then %x: %v, %v", b, once, twice, err, backErr)
		}
	})
}
