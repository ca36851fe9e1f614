package prepare

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// writeCSV makes a file of so many megabytes: 20 features, and one of 10 classes.
func writeCSV(b *testing.B, megabytes int) string {
	var header, block []byte
	for i := range 20 {
		header = fmt.Appendf(header, "x%d,", i)
	}
	for rng := rand.New(rand.NewPCG(1, 2)); len(block) < 1e6; {
		for range 20 {
			block = fmt.Appendf(block, "%.5f,", 10*rng.NormFloat64())
		}
		block = fmt.Appendf(block, "%d\n", rng.IntN(10))
	}
	f, err := os.Create(filepath.Join(b.TempDir(), "table.csv"))
	require.NoError(b, err)
	defer f.Close()
	_, err = fmt.Fprintf(f, "%slabel\n", header)
	require.NoError(b, err)
	for range megabytes {
		_, err := f.Write(block)
		require.NoError(b, err)
	}
	require.NoError(b, f.Sync())
	return f.Name()
}

func timePrepare(b *testing.B, source string, progress func(done, total int64)) float64 {
	out := b.TempDir()
	defer os.RemoveAll(out)
	start := time.Now()
	_, err := Run(b.Context(), Options{Source: source, Out: out, Label: "label", Progress: progress})
	require.NoError(b, err)
	return time.Since(start).Seconds()
}

func timeBareParse(b *testing.B, source string) float64 {
	start := time.Now()
	f, err := os.Open(source)
	require.NoError(b, err)
	defer f.Close()
	r := csv.NewReader(f)
	r.ReuseRecord = true
	_, err = r.Read()
	for err == nil {
		var cells []string
		cells, err = r.Read()
		for _, cell := range cells {
			if _, err := strconv.ParseFloat(cell, 64); err != nil {
				b.Fatal(err)
			}
		}
	}
	require.True(b, errors.Is(err, io.EOF), err)
	return time.Since(start).Seconds()
}

// BenchmarkPrepareCSV times all of Run, down to slices synced to disk.
func BenchmarkPrepareCSV(b *testing.B) {
	const megabytes = 100
	source := writeCSV(b, megabytes)
	var ratios, speeds []float64
	for b.Loop() {
		for range 5 {
			bare, ours := timeBareParse(b, source), timePrepare(b, source, nil)
			ratios, speeds = append(ratios, bare/ours), append(speeds, megabytes/ours)
		}
	}
	b.ReportMetric(slices.Sorted(slices.Values(ratios))[len(ratios)/2], "of-bare-parse")
	b.ReportMetric(slices.Sorted(slices.Values(speeds))[len(speeds)/2], "MB/s")
}

// BenchmarkPrepareMemory samples, at each step of progress, all the memory that
// the process holds from the system. Ten times the input should take no more of
// it, and ten times as long.
func BenchmarkPrepareMemory(b *testing.B) {
	measure := func(source string) (seconds, peakMB float64) {
		debug.FreeOSMemory()
		held := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
		seconds = timePrepare(b, source, func(_, _ int64) {
			metrics.Read(held)
			peakMB = max(peakMB, float64(held[0].Value.Uint64()-held[1].Value.Uint64())/1e6)
		})
		return seconds, peakMB
	}
	small, large := writeCSV(b, 100), writeCSV(b, 1000)
	for b.Loop() {
		before, smallPeak := measure(small)
		largeTime, largePeak := measure(large)
		after, _ := measure(small)
		b.ReportMetric(smallPeak, "peak-MB-for-100MB")
		b.ReportMetric(largePeak, "peak-MB-for-1GB")
		b.ReportMetric(largeTime/((before+after)/2), "x-time-for-10x-input")
	}
}
