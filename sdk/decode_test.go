package sdk

import (
	"math"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/vmihailenco/msgpack/v5"
)

func TestDecodeUndoesAnotherEncoder(t *testing.T) {
	values := []any{nil, true, false, 1.5, uint64(math.MaxUint64), map[string]any{"a": []any{"b", map[string]any{}}}}
	for _, n := range []int64{0, 1, 31, 127, 200, 40_000, 70_000, 3e9, math.MaxInt64} {
		values = append(values, n, -n)
		if n < 1e5 {
			values = append(values, strings.Repeat("x", int(n)), make([]any, n))
		}
	}
	for _, want := range values {
		var data strings.Builder
		encoder := msgpack.NewEncoder(&data)
		encoder.UseCompactInts(true)
		require.NoError(t, encoder.Encode(want))
		got, err := Decode([]byte(data.String()))
		require.NoError(t, err)
		require.Equal(t, want, got)
		_, err = Decode([]byte(data.String()[:data.Len()-1]))
		require.ErrorContains(t, err, "cut short")
	}
	tuple, err := Decode([]byte("\xd5\x40\x91\x07"))
	require.NoError(t, err)
	require.Equal(t, []any{int64(7)}, tuple)
}
