package prepare

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Writing to memory cannot fail, so these pass over errors.

func zipped(src files) string {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, name := range slices.Sorted(maps.Keys(src)) {
		entry, _ := w.Create(name)
		_, _ = io.WriteString(entry, src[name])
	}
	_ = w.Close()
	return b.String()
}

func tarred(src files, first ...*tar.Header) string {
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for _, h := range first {
		_ = w.WriteHeader(h)
	}
	for _, name := range slices.Sorted(maps.Keys(src)) {
		_ = w.WriteHeader(&tar.Header{Name: name, Size: int64(len(src[name]))})
		_, _ = io.WriteString(w, src[name])
	}
	_ = w.Close()
	return b.String()
}

func TestAnArchiveGivesTheSameSlicesAsItsFolder(t *testing.T) {
	folder := pixels("train/cat/a train/dög/a test/dög/a", nil)
	want := prepared(t, folder, Options{}).Manifest
	parts := files{"train.zip": zipped(pixels("cat/a dög/a", nil)), "test.tar": tarred(files{"./test/dög/a.png": grey(2)})}
	for name, src := range map[string]files{
		"zip":     {"a.zip": zipped(folder)},
		"tar.gz":  {"a.tar.gz": gzipped(tarred(folder))},
		"windows": {"a.ZIP": zipped(pixels("x\\train\\cat\\a x\\train\\d\x94g\\a x\\test\\d\x94g\\a __MACOSX/b", nil))},
		"parts":   parts,
		"nested":  {"download": zipped(parts)},
	} {
		require.Equal(t, want, prepared(t, src, Options{}).Manifest, name)
	}
	r := prepared(t, files{"t.csv": cleanCSV, "t.zip": zipped(files{"t.csv": cleanCSV}), "t.csv.gz": gzipped(cleanCSV)}, Options{Label: "kind"})
	require.EqualValues(t, 3, r.Rows(), "the download beside its unpacked copy is not read again")

	asPandasPacks := files{"t.csv.tar.gz": gzipped(tarred(files{"t.csv.tar.gz": cleanCSV}))}
	require.Equal(t, r.Manifest, prepared(t, asPandasPacks, Options{Label: "kind"}).Manifest)

	_, err := try(t, files{"a.zip": zipped(files{"in/t.csv": "a,label\n1,\n"})}, Options{})
	require.ErrorContains(t, err, "a.zip/in/t.csv: row 2")
}

func TestNoEntryLandsOutsideTheScratchFolder(t *testing.T) {
	outside := t.TempDir()
	for _, name := range []string{"../../t.csv", `..\..\t.csv`, "a/../../../t.csv", filepath.Join(outside, "t.csv")} {
		for _, src := range []files{{"a.zip": zipped(files{name: cleanCSV})}, {"a.tar": tarred(files{name: cleanCSV})}} {
			_, err := try(t, src, Options{Label: "kind"})
			require.ErrorContains(t, err, "would land outside")
		}
	}
	link := &tar.Header{Typeflag: tar.TypeSymlink, Name: "link", Linkname: outside}
	r := prepared(t, files{"a.tar": tarred(files{"link/t.csv": cleanCSV}, link)}, Options{Label: "kind"})
	require.Contains(t, r.notes, "links in an archive are not followed")
	written, err := os.ReadDir(outside)
	require.NoError(t, err)
	require.Empty(t, written)

	hard := &tar.Header{Typeflag: tar.TypeLink, Name: "t.csv", Linkname: files{"t.csv": cleanCSV}.source(t)}
	_, err = try(t, files{"a.tar": tarred(nil, hard)}, Options{Label: "kind"})
	require.ErrorContains(t, err, "not in the archive")
}

func TestWhatExpandsTooFarIsRefusedByItsDeclaredSize(t *testing.T) {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, name := range []string{"a.csv", "b.csv"} { // only together are they too large
		_, err := w.CreateRaw(&zip.FileHeader{Name: name, UncompressedSize64: freeExpansion/2 + 1})
		require.NoError(t, err)
	}
	require.NoError(t, w.Close())
	for name, data := range map[string]string{"a.zip": b.String(), "a.tgz": gzipped(tarred(nil, &tar.Header{Name: "a.csv", Size: 1 << 40}))} {
		_, err := try(t, files{name: data}, Options{})
		require.ErrorContains(t, err, "expands to more than 256 MiB", name)
	}
	_, err := io.ReadAll(&boundedReader{r: strings.NewReader("abc"), left: 2})
	require.ErrorContains(t, err, "expands to more than")
}

func TestAWrongFileIsNamedForWhatItIs(t *testing.T) {
	for want, data := range map[string]string{
		"Git LFS pointer":           "version https://git-lfs.github.com/spec/v1\r\noid sha256:4d7a\r\nsize 12345\r\n",
		"git-annex pointer":         "/annex/objects/SHA256E-s12--4d7a.csv\n",
		`web page titled "Sign in"`: "\n<!DOCTYPE html>\n<html><head><title>Sign in</title>",
		"server's error message":    `<?xml version="1.0"?><Error><Code>AccessDenied</Code></Error>`,
		`"404: Not Found"`:          "404: Not Found",
		"zero bytes":                strings.Repeat("\x00", 4096),
	} {
		for _, name := range strings.Fields("t.csv t.jsonl t.parquet t.xlsx t.npy t.npz t.png t.txt t.zip t.tar.gz t-ubyte.gz") {
			_, err := try(t, files{name: data}, Options{})
			require.ErrorContains(t, err, name+": it ", want)
			require.ErrorContains(t, err, want, name)
		}
	}

	whole := stored(t, "twins/table.*")
	delete(whole, "table.csv")
	maps.Copy(whole, files{"t.csv.gz": gzipped(cleanCSV), "a.zip": zipped(files{"t.csv": cleanCSV}), "a.tgz": gzipped(tarred(files{"t.csv": cleanCSV})), "a.png": grey(1)})
	for name, data := range whole {
		_, err := try(t, files{name: data[:len(data)*2/3]}, Options{NoLabel: true})
		require.ErrorContains(t, err, "cut short", name)
	}

	for want, src := range map[string]files{
		"b.csv.crdownload: it is a download that has not finished": {"a.csv": cleanCSV, "b.csv.crdownload": cleanCSV},
		".b.csv.icloud: it is an iCloud placeholder":               {"a.csv": cleanCSV, ".b.csv.icloud": "bplist00"},
		"images.dvc: it is a DVC pointer":                          {"README.md": "About", "images.dvc": "outs:"},
		"t.csv: it is a ZIP archive or an XLSX workbook":           {"t.csv": whole["table.xlsx"]},
	} {
		_, err := try(t, src, Options{Label: "kind"})
		require.ErrorContains(t, err, want)
	}
}
