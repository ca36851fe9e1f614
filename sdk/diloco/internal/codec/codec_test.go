package codec

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

func lossy(tb testing.TB) map[string]Codec {
	all := make(map[string]Codec)
	for _, name := range []string{"bf16", "int8", "int4", "topk", "topk/2"} {
		s, err := Named(name)
		if err != nil {
			tb.Fatal(err)
		}
		all[name+" delta"], all[name+" update"] = s.Delta, s.Update
	}
	return all
}

func roundTrip(c Codec, x []float32) []float32 {
	records, decoded := make([]byte, c.Size(len(x))), make([]float32, len(x))
	c.Encode(records, x)
	c.Decode(decoded, records)
	return decoded
}

func normal(random *rand.Rand) []float32 {
	x := make([]float32, 4*kernel.Block)
	for i := range x {
		x[i] = float32(random.NormFloat64())
	}
	return x
}

func TestOneEncodingLosesNoMoreThanItsWidthImplies(t *testing.T) {
	limits := map[string]float64{"bf16": 1e-5, "int8": 1e-4, "int4": 0.03, "topk": 0.75}
	for name, c := range lossy(t) {
		x := normal(rand.New(rand.NewPCG(1, 1)))
		before := kernel.SumSquares(x)
		roundTrip(c, x)
		if lost := kernel.SumSquares(x) / before; lost > limits[name[:4]] {
			t.Errorf("%s lost %.2g of the energy", name, lost)
		}
	}
}

func TestErrorFeedbackDelaysButLosesNothing(t *testing.T) {
	for name, c := range lossy(t) {
		if strings.HasPrefix(name, "topk/2") {
			continue // it forgets on purpose
		}
		random := rand.New(rand.NewPCG(1, 1))
		residual, owed := make([]float32, 4*kernel.Block), make([]float64, 4*kernel.Block)
		for range 300 {
			x := normal(random)
			kernel.Add(residual, x)
			for i, sent := range roundTrip(c, residual) {
				owed[i] += float64(x[i]) - float64(sent)
			}
		}
		for i, r := range residual {
			if math.Abs(owed[i]-float64(r)) > 1e-3 || math.Abs(owed[i]) > 10 {
				t.Fatalf("%s still owes %v of value %d, and its residual is %v", name, owed[i], i, r)
			}
		}
	}
}

func TestNoCodecHidesNaNOrInfinity(t *testing.T) {
	for name, c := range lossy(t) {
		for _, bits := range []uint32{0x7F800000, 0xFF800000, 0x7FC00000, 0x7F800001, 0x7FFFFFFF, 0xFFFFFFFF} {
			x := normal(rand.New(rand.NewPCG(1, 1)))
			x[300] = math.Float32frombits(bits)
			if sum := kernel.SumSquares(roundTrip(c, x)); !math.IsNaN(sum) && !math.IsInf(sum, 0) {
				t.Errorf("%s turned %#x into finite values", name, bits)
			}
		}
	}
}

func TestTopKKeepsTheLargest(t *testing.T) {
	for seed := range uint64(50) {
		x := make([]float32, kernel.Block)
		for i, rank := range rand.New(rand.NewPCG(seed, 0)).Perm(kernel.Block) {
			x[i] = float32(rank * (1 - i%2*2))
		}
		for i, got := range roundTrip(topK(16), slices.Clone(x)) {
			want := 0.0
			if math.Abs(float64(x[i])) >= 240 {
				want = math.Copysign(247.5, float64(x[i]))
			}
			if float64(got) != want {
				t.Fatalf("%v became %v, want %v", x[i], got, want)
			}
		}
	}
}

func TestPicksSendTheLargestOfEachGroupAndLeaveQuietRunsAlone(t *testing.T) {
	x := make([]float32, kernel.Block)
	copy(x[runLength:], slices.Repeat([]float32{1, -5, 2, 0, 0, 1, 1, 3}, 2))
	x[200] = 0.5
	want, left := make([]float32, kernel.Block), make([]float32, kernel.Block)
	copy(want[runLength:], slices.Repeat([]float32{0, -4, 0, 0, 0, 0, 0, 4}, 2))
	copy(left[runLength:], slices.Repeat([]float32{0.5, -0.5, 1, 0, 0, 0.5, 0.5, -0.5}, 2))
	left[200] = 0.25
	if got := roundTrip(picks(2, 0.5), x); !slices.Equal(got, want) || !slices.Equal(x, left) {
		t.Errorf("sent %v, and left %v", got, x)
	}
}

func FuzzDecodersSetEveryValueFromAnyBytes(f *testing.F) {
	f.Add([]byte{0xFF})
	f.Add([]byte("\x00\x00\x80\x3f and so on"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for name, c := range lossy(t) {
			records := slices.Repeat(append(data, 0), c.Width/(len(data)+1)+1)[:c.Width]
			clean, dirty := make([]float32, kernel.Block), slices.Repeat([]float32{7}, kernel.Block+1)
			c.Decode(clean, records)
			c.Decode(dirty[:kernel.Block], records)
			if !slices.Equal(kernel.Bytes(append(clean, 7)), kernel.Bytes(dirty)) {
				t.Errorf("%s skipped a value, or wrote beyond the block", name)
			}
		}
	})
}
