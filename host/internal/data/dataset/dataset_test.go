package dataset

import (
	"bytes"
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

var (
	inputs = Tensor{"inputs", safetensors.U8, []int{2}}
	labels = Tensor{"labels", safetensors.I64, []int{}}
)

func sliceOf(t *testing.T, infos ...safetensors.Info) []byte {
	var file bytes.Buffer
	_, err := safetensors.NewWriter(&file, infos, nil)
	require.NoError(t, err)
	for _, info := range infos {
		file.Write(make([]byte, info.Size()))
	}
	return file.Bytes()
}

func rows(t *testing.T, n int64) []byte { return sliceOf(t, labels.Info(n), inputs.Info(n)) }

func folder(t *testing.T, files map[string][]byte) string {
	dir := t.TempDir()
	for name, data := range files {
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
	}
	return dir
}

func TestVerifyingCanBeGivenUp(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := OpenVerified(ctx, folder(t, map[string][]byte{"a.safetensors": rows(t, 3)}))
	require.ErrorIs(t, err, context.Canceled)
}

func TestBareFolderAndItsManifestAreOneDataset(t *testing.T) {
	dir := folder(t, map[string][]byte{
		"a.safetensors": rows(t, 3), "train/b.safetensors": rows(t, 4), "._a.safetensors": nil, "README": nil,
		"test-0.safetensors": rows(t, 1), "test/c.safetensors": rows(t, 2),
	})
	require.True(t, IsDataset(dir))
	bare, err := Open(dir)
	require.NoError(t, err)
	require.EqualValues(t, 7, bare.Rows())
	require.EqualValues(t, 3, bare.Manifest.TestRows())
	require.Equal(t, []Tensor{inputs, labels}, bare.Manifest.Tensors)

	terse := "\uFEFF" + `{"test":[{"file":"test-0.safetensors"},{"file":"test/c.safetensors"}],"version":1,` + "\r\n" +
		`"train":[{"file":"a.safetensors","rows":3},{"file":"train/b.safetensors"}]}`
	for _, manifest := range [][]byte{bare.Manifest.Encode(), []byte(terse)} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, ManifestFile), manifest, 0o600))
		d, err := OpenVerified(t.Context(), dir)
		require.NoError(t, err)
		require.Equal(t, bare.Manifest.Digest(), d.Manifest.Digest())
	}
}

func TestOtherFoldersAreNotDatasets(t *testing.T) {
	dir := folder(t, map[string][]byte{"train.csv": nil, "test": nil})
	require.False(t, IsDataset(dir))
	_, err := Open(dir)
	require.ErrorContains(t, err, "hypha data prepare")
	_, err = Open(filepath.Join(dir, "absent"))
	require.ErrorIs(t, err, fs.ErrNotExist)
}

func TestBadSliceIsNamedWithItsCause(t *testing.T) {
	for cause, slice := range map[string][]byte{
		"cut short":             rows(t, 3)[:150],
		"share their first":     sliceOf(t, inputs.Info(3), labels.Info(2)),
		"is a scalar":           sliceOf(t, safetensors.Info{Name: "x", DType: safetensors.U8}),
		"no tensors":            sliceOf(t),
		"has no rows":           rows(t, 0),
		"but the dataset holds": sliceOf(t, inputs.Info(3)),
	} {
		_, err := Open(folder(t, map[string][]byte{"a.safetensors": rows(t, 3), "b.safetensors": slice}))
		require.ErrorContains(t, err, "b.safetensors")
		require.ErrorContains(t, err, cause)
	}
}

func TestChangedSliceIsNoticed(t *testing.T) {
	slice := rows(t, 3)
	d, err := Open(folder(t, map[string][]byte{"a.safetensors": slice}))
	require.NoError(t, err)
	slice[len(slice)-1]++
	changed, err := Open(folder(t, map[string][]byte{"a.safetensors": slice, ManifestFile: d.Manifest.Encode()}))
	require.NoError(t, err)
	_, err = OpenVerified(t.Context(), changed.Dir)
	require.ErrorContains(t, err, "a.safetensors is damaged")

	_, err = Open(folder(t, map[string][]byte{"a.safetensors": rows(t, 4), ManifestFile: d.Manifest.Encode()}))
	require.ErrorContains(t, err, "bytes, but dataset.json says")
}

var sound = `{"version":1,"tensors":[{"name":"x","dtype":"U8","shape":[2]}],` +
	`"train":[{"file":"a","rows":3,"size":90,"digest":"` + strings.Repeat("0f", 32) + `"}]}`

func TestPeerManifestIsChecked(t *testing.T) {
	_, err := ParseManifest([]byte(sound))
	require.NoError(t, err)
	for _, c := range []struct{ old, new, cause string }{
		{`"version":1`, `"version":2,"kind":7`, "upgrade hypha"},
		{`"version":1,`, ``, `needs "version"`},
		{`"train"`, "\n train", "line 2"},
		{`"train"`, `"test"`, "no training slices"},
		{`"a"`, `"../a"`, "inside the dataset"},
		{`"a"`, `"/a"`, "inside the dataset"},
		{`"a"`, `"a\u001b"`, "inside the dataset"},
		{`"train":[`, `"train":[{"file":"a"},`, "listed twice"},
		{`"rows":3`, `"rows":9000000000000000000`, "cannot hold"},
		{`"U8"`, `"U9"`, "unknown dtype"},
		{`[2]`, `[0]`, "no data"},
		{`[2]`, "[" + strings.Repeat("1,", maxValues) + "1]", "more than"},
		{`0f"`, `0F"`, "lower-case hex"},
	} {
		_, err := ParseManifest([]byte(strings.Replace(sound, c.old, c.new, 1)))
		require.ErrorContains(t, err, c.cause)
	}
}

// Jobs and checkpoints pin digests, so the encoding can never change.
func TestEncodingIsFixed(t *testing.T) {
	m, err := ParseManifest([]byte(sound))
	require.NoError(t, err)
	require.Equal(t, "44412d3c8081eb96b288fbd9ca6faba09822ee7ac2aa8f84b0226b8df41c0957", m.Digest())
}

func FuzzParseManifest(f *testing.F) {
	f.Add([]byte(sound))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := ParseManifest(data)
		if err != nil {
			return
		}
		for _, s := range m.Slices() {
			require.True(t, filepath.IsLocal(s.File), s.File)
		}
		require.Positive(t, m.Rows())
		again, err := ParseManifest(m.Encode())
		require.NoError(t, err)
		require.Equal(t, m.Digest(), again.Digest())
	})
}
