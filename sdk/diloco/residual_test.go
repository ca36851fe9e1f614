package diloco

import (
	"os"
	"slices"
	"testing"
)

func TestResidualStartsAtZeroAndKeepsEachSpanUntilDiscarded(t *testing.T) {
	r := residual{dir: t.TempDir()}
	defer r.discard()
	replace := func(s span, old, next float32) {
		t.Helper()
		err := r.edit(s, func(x []float32) error {
			if len(x) != s.len() || slices.Min(x) != old || slices.Max(x) != old {
				t.Errorf("%v holds %d values from %v to %v, want all %v", s, len(x), slices.Min(x), slices.Max(x), old)
			}
			copy(x, slices.Repeat([]float32{next}, len(x)))
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	first, middle, last := span{0, chunk}, span{chunk, 2 * chunk}, span{2 * chunk, 2*chunk + 256}
	replace(middle, 0, 1)
	replace(first, 0, 2)
	replace(last, 0, 3)
	replace(middle, 1, 4)
	replace(last, 3, 5)
	r.discard()
	if left, _ := os.ReadDir(r.dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	replace(middle, 0, 0)
}
