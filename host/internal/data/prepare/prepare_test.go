package prepare

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

type files map[string]string

// source writes the files, and returns the only one or else their folder.
func (fs files) source(t testing.TB) string {
	dir := t.TempDir()
	for name, data := range fs {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(t, os.WriteFile(path, []byte(data), 0o600))
		if len(fs) == 1 {
			return path
		}
	}
	return dir
}

type result struct {
	*dataset.Dataset
	notes string
}

// try prepares the files, and checks that what it leaves is whole or nothing.
func try(t testing.TB, fs files, opts Options) (r result, err error) {
	parent := t.TempDir()
	opts.Source, opts.Out = fs.source(t), filepath.Join(parent, "out")
	opts.Note = func(text string) { r.notes += text + "\n" }
	m, err := Run(t.Context(), opts)
	left, _ := filepath.Glob(filepath.Join(parent, "*"))
	if err != nil {
		require.Empty(t, left)
		return r, err
	}
	require.Equal(t, []string{opts.Out}, left)
	r.Dataset, err = dataset.OpenVerified(t.Context(), opts.Out)
	require.NoError(t, err)
	require.Equal(t, m.Digest(), r.Manifest.Digest())
	return r, nil
}

func prepared(t *testing.T, fs files, opts Options) result {
	t.Helper()
	r, err := try(t, fs, opts)
	require.NoError(t, err)
	return r
}

// tensor reads one tensor of a split, row by row.
func tensor[T any](t *testing.T, r result, split []dataset.Slice, name string) (rows [][]T) {
	for _, s := range split {
		f, err := safetensors.Open(r.Path(s))
		require.NoError(t, err)
		info, data, err := f.Tensor(name)
		require.NoError(t, err)
		values := make([]T, info.Len())
		require.NoError(t, binary.Read(data, binary.LittleEndian, values))
		require.NoError(t, f.Close())
		rows = slices.AppendSeq(rows, slices.Chunk(values, len(values)/int(s.Rows)))
	}
	return rows
}

// samples spells out a split's rows, such as "[1 2] cat", in sorted order.
func samples[T any](t *testing.T, r result, split []dataset.Slice) (rows []string) {
	labels := tensor[int64](t, r, split, "labels")
	for i, row := range tensor[T](t, r, split, "inputs") {
		rows = append(rows, fmt.Sprint(row, " ", r.Manifest.Classes[labels[i][0]]))
	}
	slices.Sort(rows)
	return rows
}

func sortedByClass(rows int) files {
	var csv strings.Builder
	csv.WriteString("id,label\n")
	for i := range rows {
		fmt.Fprintf(&csv, "%d,%d\n", i, 2*i/rows)
	}
	return files{"sorted.csv": csv.String()}
}

func TestHoldoutPartsTheRowsAndTheSeedDecidesHow(t *testing.T) {
	src := sortedByClass(1000)
	r := prepared(t, src, Options{Holdout: 0.2})
	require.EqualValues(t, 200, r.Manifest.TestRows())
	require.Len(t, r.Manifest.Train, minSlices)
	seen := map[string]bool{}
	for _, row := range samples[float32](t, r, r.Manifest.Slices()) {
		seen[row] = true
	}
	for i := range 1000 {
		require.True(t, seen[fmt.Sprintf("[%d] %d", i, i/500)], i)
	}
	require.EqualValues(t, 800, r.Rows())
	require.Equal(t, r.Manifest, prepared(t, src, Options{Holdout: 0.2}).Manifest)
	require.NotEqual(t, r.Manifest.Test, prepared(t, src, Options{Holdout: 0.2, Seed: 1}).Manifest.Test)
}

func TestShuffleIsEvenAcrossSpilledRuns(t *testing.T) {
	const n, trials = 7, 1400
	scratch, err := os.Create(filepath.Join(t.TempDir(), "scratch"))
	require.NoError(t, err)
	defer scratch.Close()
	var landed [n][n]int
	for seed := range uint64(trials) {
		s := newShuffler(1, seed, 0, func() (*os.File, error) {
			_, err := scratch.Seek(0, io.SeekStart)
			return scratch, err
		})
		s.perRun = 3
		for i := range byte(n) {
			record, err := s.add()
			require.NoError(t, err)
			record[0] = i
		}
		order := make([]byte, n)
		for place := range order {
			require.NoError(t, s.next(order[place:place+1]))
			landed[order[place]][place]++
		}
		require.ElementsMatch(t, []byte{0, 1, 2, 3, 4, 5, 6}, order)
	}
	for _, places := range landed {
		for _, count := range places {
			require.InDelta(t, trials/n, count, 55) // four standard deviations
		}
	}
}

func TestFilesAlreadyInOutAreNeverTouched(t *testing.T) {
	src := sortedByClass(10).source(t)
	for _, out := range []string{src, filepath.Dir(src)} {
		_, err := Run(t.Context(), Options{Source: src, Out: out})
		require.ErrorContains(t, err, "--out")
	}
	kept, err := os.ReadFile(src)
	require.NoError(t, err)
	require.Equal(t, sortedByClass(10)["sorted.csv"], string(kept))
}

func TestOutMayBeTheEmptyWorkingFolder(t *testing.T) {
	src := sortedByClass(10).source(t)
	t.Chdir(t.TempDir())
	_, err := Run(t.Context(), Options{Source: src, Out: ".", Holdout: 0.5})
	require.NoError(t, err)
	d, err := dataset.Open(".")
	require.NoError(t, err)
	require.EqualValues(t, 5, d.Rows())
	hidden, _ := filepath.Glob(".*")
	require.Empty(t, hidden)
}

func TestCancellingLeavesNothing(t *testing.T) {
	for _, at := range []float64{0, 0.9} { // while reading, and while writing
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		out := t.TempDir()
		_, err := Run(ctx, Options{Source: sortedByClass(20_000).source(t), Out: out, Progress: func(done, total int64) {
			if float64(done) > at*float64(total) {
				cancel()
			}
		}})
		require.ErrorIs(t, err, context.Canceled)
		left, _ := os.ReadDir(out)
		require.Empty(t, left)
	}
}

func TestFolderSplitsComeFromNames(t *testing.T) {
	row := func(x int) string { return fmt.Sprintf("x,label\n%d,a\n", x) }
	r := prepared(t, files{
		"train/1.csv": row(1), "train/2.csv.gz": gzipped("LABEL,X\na,2\n"), "val.csv": row(3), "test.csv": row(4),
		"README.md": "About", ".hidden.csv": "junk",
	}, Options{Holdout: 0.5})
	require.Equal(t, []string{"[1] a", "[2] a"}, samples[float32](t, r, r.Manifest.Train))
	require.Equal(t, []string{"[4] a"}, samples[float32](t, r, r.Manifest.Test))
	require.Contains(t, r.notes, "README.md")
	require.Contains(t, r.notes, "val.csv")
	require.Contains(t, r.notes, "no rows are held out")

	for learn, check := range map[string]string{
		"data": "val", "trainData": "testData", "train1": "test1", "latest": "testset", "train_test/train": "train_test/test",
	} {
		r = prepared(t, files{learn + ".csv": row(1), check + ".csv": row(3)}, Options{})
		require.Equal(t, []string{"[3] a"}, samples[float32](t, r, r.Manifest.Test), check)
	}
}

func TestOptionThatTheFormatCannotUseIsNoted(t *testing.T) {
	r := prepared(t, files{"t.data": strings.Repeat("one, two and three\nfour\n", 50)}, Options{Ignore: []string{"2"}, Width: 2, Height: 2, Context: 8})
	require.Equal(t, "the source is read as text (see --format), which has no use for --ignore, --resize\n", r.notes)
}

func TestHeldOutTextSharesNoBytesWithTrainingAndNoneIsLost(t *testing.T) {
	// Any eleven bytes of this hold a whole number, which says where they are.
	var text strings.Builder
	for i := range 5000 {
		fmt.Fprintf(&text, "<%04d", i)
	}
	text.WriteString("\n")
	for _, stride := range []int{0, 3} {
		r := prepared(t, files{"book.txt": text.String()}, Options{Context: 10, Stride: stride})
		require.Equal(t, dataset.KindText, r.Manifest.Kind)
		require.Equal(t, "[inputs U8 [n, 11]]", fmt.Sprint(r.Manifest.Tensors))
		owner := make([]byte, text.Len())
		for mark, split := range map[byte][]dataset.Slice{1: r.Manifest.Train, 2: r.Manifest.Test} {
			for _, row := range tensor[byte](t, r, split, "inputs") {
				at := strings.Index(text.String(), string(row))
				for i := range row {
					owner[at+i] |= mark
				}
			}
		}
		held := strings.Count(string(owner), "\x02")
		require.InDelta(t, text.Len()/10, held, 30)
		require.Equal(t, text.Len()-held, strings.Count(string(owner), "\x01"))
	}
}

func TestDocumentsAreJoinedWhateverTheirForm(t *testing.T) {
	opts := Options{Context: 3, Holdout: NoHoldout}
	want := prepared(t, files{"all.txt": "one\ntwö\n"}, opts).Manifest
	for _, src := range []files{
		{"a.md": "\uFEFFone\r\n", "test.md": "twö", "logo.bin": "\x7fELF\x00\x00\x00\x00\x01"},
		{"docs.jsonl": `{"text": "one", "tags": ["a"]}` + "\n" + `{"text": "twö"}`},
		{"docs.csv": "id,text\n1,one\n2,twö\n"},
	} {
		require.Equal(t, want, prepared(t, src, opts).Manifest)
	}
	_, err := try(t, files{"short.txt": "too short"}, Options{})
	require.ErrorContains(t, err, "lower --context")
}
