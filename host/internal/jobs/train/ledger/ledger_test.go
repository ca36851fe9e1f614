package ledger

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestEachRowIsUsedOncePerEpoch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rows := rapid.SliceOfN(rapid.Int64Range(0, 20), 1, 6).Draw(t, "rows")
		epochs := rapid.IntRange(1, 3).Draw(t, "epochs")
		l := New(rows, epochs, rapid.Uint64().Draw(t, "seed"))
		holders := rapid.SampledFrom([]string{"a", "b", "c"})
		lots := []*Lot{{Holder: "a"}, {Holder: "a"}, {Holder: "b"}, {Holder: "c"}}
		lot := func() *Lot { return lots[rapid.IntRange(0, 3).Draw(t, "lot")] }
		used := map[[3]int64]bool{}
		use := func(lot *Lot) {
			for _, r := range lot.Ranges {
				for i := r.Start; i < r.End; i++ {
					row := [3]int64{int64(r.Epoch), int64(r.Slice), i}
					if used[row] || r.Epoch >= epochs || i >= rows[r.Slice] {
						t.Fatalf("row %v is used twice, or does not exist", row)
					}
					used[row] = true
				}
			}
			l.Use(lot)
		}
		saved, savedUsed := l.Snapshot(), maps.Clone(used)
		t.Repeat(map[string]func(*rapid.T){
			"grow":   func(t *rapid.T) { l.Grow(lot(), rapid.Int64Range(0, 30).Draw(t, "n")) },
			"trim":   func(t *rapid.T) { l.Trim(lot(), rapid.Int64Range(0, 30).Draw(t, "n")) },
			"use":    func(*rapid.T) { use(lot()) },
			"forget": func(t *rapid.T) { l.Forget(holders.Draw(t, "holder")) },
			"save":   func(*rapid.T) { saved, savedUsed = l.Snapshot(), maps.Clone(used) },
			"restore": func(t *rapid.T) {
				var err error
				if l, err = l.Restore(saved); err != nil {
					t.Fatal(err)
				}
				used = maps.Clone(savedUsed)
				for i := range lots {
					lots[i] = &Lot{Holder: lots[i].Holder}
				}
			},
			"": func(t *rapid.T) {
				epoch, cells := l.Coverage(4)
				var shown, want int64
				for _, c := range cells {
					shown += c.Used
				}
				for row := range used {
					if row[0] == int64(epoch) {
						want++
					}
				}
				if l.Used() != int64(len(used)) || shown != want {
					t.Fatalf("counts %d rows and shows %d, want %d and %d", l.Used(), shown, len(used), want)
				}
			},
		})
		for _, lot := range lots {
			l.Grow(lot, l.Total())
			use(lot)
		}
		if int64(len(used)) != l.Total() {
			t.Fatalf("used %d rows of %d", len(used), l.Total())
		}
	})
}

func TestAHolderStaysInItsSlice(t *testing.T) {
	l := New([]int64{100, 100}, 1, 1)
	a, b := &Lot{Holder: "a"}, &Lot{Holder: "b"}
	for n := int64(10); n <= 100; n += 10 {
		l.Grow(a, n)
		l.Grow(b, n)
	}
	if len(a.Ranges) != 1 || len(b.Ranges) != 1 {
		t.Errorf("got %v and %v, want one slice each", a.Ranges, b.Ranges)
	}
}

func TestSliceOrderIsPartOfTheCheckpointFormat(t *testing.T) {
	got := newPool(make([]int64, 8), 2, 7).shuffle(1)
	if want := []int{3, 6, 0, 1, 7, 5, 4, 2}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestASnapshotOfOtherDataIsRefused(t *testing.T) {
	l := New([]int64{10}, 1, 0)
	for _, s := range []Snapshot{{Opened: 2}, {Opened: 1, Unused: []Range{{0, 1, 0, 1}}}, {Opened: 1, Unused: []Range{{0, 0, 5, 11}}}} {
		if _, err := l.Restore(s); err == nil {
			t.Errorf("restored %v", s)
		}
	}
}
