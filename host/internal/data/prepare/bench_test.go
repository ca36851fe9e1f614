package prepare

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"image"
	"image/color"
	"image/jpeg"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

// A csvShape says how many of a table's 20 features are not numbers.
type csvShape struct {
	categories int  // the first columns, with 8 values each
	ids        bool // the last column has a million values
}

var (
	numbersOnly = csvShape{}
	// With the label, a third of the columns.
	withCategories = csvShape{categories: 7}
	withIDs        = csvShape{categories: 7, ids: true}
)

// writeCSV makes a file of so many megabytes: 20 features, and one of 10 classes.
func writeCSV(b *testing.B, shape csvShape, megabytes int) string {
	var header []byte
	for i := range 20 {
		header = fmt.Appendf(header, "x%d,", i)
	}
	names := strings.Fields("north south east west central coastal mountain overseas")
	rng := rand.New(rand.NewPCG(1, 2))
	starts := make([][]byte, 5000) // of rows, up to their last feature
	for row := range starts {
		for i := range 19 {
			if i < shape.categories {
				starts[row] = fmt.Appendf(starts[row], "%s,", names[rng.IntN(len(names))])
			} else {
				starts[row] = fmt.Appendf(starts[row], "%.5f,", 10*rng.NormFloat64())
			}
		}
	}
	f, err := os.Create(filepath.Join(b.TempDir(), "table.csv"))
	require.NoError(b, err)
	defer f.Close()
	w := bufio.NewWriter(f) // Flush reports a failure
	size, _ := fmt.Fprintf(w, "%slabel\n", header)
	for row := 0; size < megabytes*1e6; row++ {
		format, last := "%s%.5f,%d\n", any(10*rng.NormFloat64())
		if shape.ids {
			format, last = "%suser-%d,%d\n", row%1_000_000
		}
		n, _ := fmt.Fprintf(w, format, starts[row%len(starts)], last, rng.IntN(10))
		if size += n; n == 0 {
			break
		}
	}
	require.NoError(b, w.Flush())
	require.NoError(b, f.Sync())
	return f.Name()
}

func timePrepare(b *testing.B, source string, progress func(done, total int64)) float64 {
	out := b.TempDir()
	defer os.RemoveAll(out)
	start := time.Now()
	_, err := Run(b.Context(), Options{Source: source, Out: out, Progress: progress})
	require.NoError(b, err)
	return time.Since(start).Seconds()
}

// timeBareParse parses the numbers, and does nothing with the categories.
func timeBareParse(b *testing.B, shape csvShape, source string) float64 {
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
		for _, cell := range cells[min(shape.categories, len(cells)):] {
			if _, err := strconv.ParseFloat(cell, 64); err != nil {
				b.Fatal(err)
			}
		}
	}
	require.True(b, errors.Is(err, io.EOF), err)
	return time.Since(start).Seconds()
}

// compare times Run and a baseline in turns, and reports the medians.
func compare(b *testing.B, source string, bare func() float64, ratioUnit string, amount float64, speedUnit string) {
	var ratios, speeds []float64
	for b.Loop() {
		for range 5 {
			theirs, ours := bare(), timePrepare(b, source, nil)
			ratios, speeds = append(ratios, theirs/ours), append(speeds, amount/ours)
		}
	}
	b.ReportMetric(slices.Sorted(slices.Values(ratios))[len(ratios)/2], ratioUnit)
	b.ReportMetric(slices.Sorted(slices.Values(speeds))[len(speeds)/2], speedUnit)
}

func benchmarkCSV(b *testing.B, shape csvShape) {
	const megabytes = 100
	source := writeCSV(b, shape, megabytes)
	compare(b, source, func() float64 { return timeBareParse(b, shape, source) }, "of-bare-parse", megabytes, "MB/s")
}

// BenchmarkPrepareCSV times all of Run, down to slices synced to disk.
func BenchmarkPrepareCSV(b *testing.B) { benchmarkCSV(b, numbersOnly) }

func BenchmarkPrepareCSVWithCategories(b *testing.B) { benchmarkCSV(b, withCategories) }

// writeJPEGs makes noisy gradients of Tiny ImageNet's size, in 10 classes. In
// images so small, what surrounds the decoder weighs most.
func writeJPEGs(b *testing.B, n int) (dir string, paths []string) {
	const side = 64
	rng := rand.New(rand.NewPCG(1, 2))
	kinds := make([]bytes.Buffer, 100)
	for k := range kinds {
		img := image.NewRGBA(image.Rect(0, 0, side, side))
		for i := range side * side {
			noise := rng.IntN(48)
			img.SetRGBA(i%side, i/side, color.RGBA{byte(i%side*3 + noise), byte(i/side*3 + noise), byte(2*k + noise), 255})
		}
		require.NoError(b, jpeg.Encode(&kinds[k], img, nil))
	}
	dir = b.TempDir()
	for i := range n {
		path := filepath.Join(dir, strconv.Itoa(i%10), strconv.Itoa(i)+".jpg")
		require.NoError(b, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(b, os.WriteFile(path, kinds[i%len(kinds)].Bytes(), 0o600))
		paths = append(paths, path)
	}
	return dir, paths
}

// timeBareDecode reads and decodes each file on every processor, and keeps nothing.
func timeBareDecode(b *testing.B, paths []string) float64 {
	start := time.Now()
	var threads errgroup.Group
	var next atomic.Int64
	for range runtime.GOMAXPROCS(0) {
		threads.Go(func() error {
			for i := next.Add(1) - 1; i < int64(len(paths)); i = next.Add(1) - 1 {
				data, err := os.ReadFile(paths[i])
				if err == nil {
					_, err = jpeg.Decode(bytes.NewReader(data))
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(b, threads.Wait())
	return time.Since(start).Seconds()
}

func BenchmarkPrepareImages(b *testing.B) {
	const images = 20_000
	source, paths := writeJPEGs(b, images)
	compare(b, source, func() float64 { return timeBareDecode(b, paths) }, "of-bare-decode", images, "images/s")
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
	small, large, varied := writeCSV(b, numbersOnly, 100), writeCSV(b, numbersOnly, 1000), writeCSV(b, withIDs, 1000)
	for b.Loop() {
		before, smallPeak := measure(small)
		largeTime, largePeak := measure(large)
		after, _ := measure(small)
		b.ReportMetric(smallPeak, "peak-MB-for-100MB")
		b.ReportMetric(largePeak, "peak-MB-for-1GB")
		_, variedPeak := measure(varied)
		b.ReportMetric(variedPeak, "peak-MB-for-1GB-with-ids")
		b.ReportMetric(largeTime/((before+after)/2), "x-time-for-10x-input")
	}
}
