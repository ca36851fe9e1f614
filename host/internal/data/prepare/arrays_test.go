package prepare

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

func gzipped(data string) string {
	var file bytes.Buffer
	w := gzip.NewWriter(&file)
	_, _ = w.Write([]byte(data))
	w.Close()
	return file.String()
}

func raw(order binary.ByteOrder, values any) string {
	b, _ := binary.Append(nil, order, values)
	return string(b)
}

func idx(data string, shape ...uint32) string {
	return "\x00\x00\x08" + string(rune(len(shape))) + raw(binary.BigEndian, shape) + data
}

func npy(descr string, fortran bool, shape, data string) string {
	dict := fmt.Sprintf("{'descr': '%s', 'fortran_order': %s, 'shape': (%s), }\n", descr, map[bool]string{true: "True", false: "False"}[fortran], shape)
	return npyMagic + "\x01\x00" + raw(binary.LittleEndian, uint16(len(dict))) + dict + data
}

func npz(members ...string) string {
	var file bytes.Buffer
	archive := zip.NewWriter(&file)
	for i := 0; i < len(members); i += 2 {
		w, _ := archive.Create(members[i] + ".npy")
		_, _ = w.Write([]byte(members[i+1]))
	}
	archive.Close()
	return file.String()
}

func TestIDXFolderKeepsItsOwnTestSplit(t *testing.T) {
	r := prepared(t, files{
		"train-images-idx3-ubyte.gz": gzipped(idx("\x01\x02\x03\x04", 2, 1, 2)), "train-labels-idx1-ubyte.gz": gzipped(idx("\x02\x00", 2)),
		"t10k-images.idx3-ubyte": idx("\x05\x06", 1, 1, 2), "t10k-labels.idx1-ubyte": idx("\x01", 1),
	}, Options{Holdout: 0.5})
	require.Equal(t, "[inputs U8 [n, 1, 2] labels I64 [n]]", fmt.Sprint(r.Manifest.Tensors))
	require.Equal(t, []string{"[1 2] 2", "[3 4] 0"}, samples[byte](t, r, r.Manifest.Train))
	require.Equal(t, []string{"[5 6] 1"}, samples[byte](t, r, r.Manifest.Test))
}

func TestFileBesideItsOwnGzipIsReadOnce(t *testing.T) {
	x, y := idx("ab", 2), idx("\x00\x01", 2)
	r := prepared(t, files{"images": x, "images.gz": gzipped(x), "labels": y, "labels.gz": gzipped(y)}, Options{})
	require.EqualValues(t, 2, r.Rows())
}

func TestEveryFormOfAnArrayGivesTheSameRows(t *testing.T) {
	le, be := binary.LittleEndian, binary.BigEndian
	x := npy("<f4", false, "2, 2, 2", raw(le, []float32{1, 2, 3, 4, 5, 6, 7, -0.5}))
	y := npy("|S3", false, "2,", "ox\x00cat")
	for name, src := range map[string]files{
		"folder":     {"X.npy": x, "y.npy": y},
		"archive":    {"d.npz": npz("labels", y, "images", x, "ids", y)},
		"positional": {"d.npz": npz("arr_0", x, "arr_1", y)},
		"big-endian": {"d.npz": npz("x", npy(">f8", false, "2, 2, 2", raw(be, []float64{1, 2, 3, 4, 5, 6, 7, -0.5})), "y", npy(">U3", false, "2, 1", raw(be, []rune("ox\x00cat"))))},
		"fortran":    {"d.npz": npz("x", npy("<f4", true, "2, 2, 2", raw(le, []float32{1, 5, 3, 7, 2, 6, 4, -0.5})), "y", y)},
		"half":       {"d.npz": npz("x", npy("<f2", false, "2, 2, 2", raw(le, []uint16{0x3c00, 0x4000, 0x4200, 0x4400, 0x4500, 0x4600, 0x4700, 0xb800})), "y", y)},
	} {
		r := prepared(t, src, Options{})
		require.Equal(t, []string{"[1 2 3 4] ox", "[5 6 7 -0.5] cat"}, samples[float32](t, r, r.Manifest.Train), name)
	}
	for _, src := range []files{
		{"dev.npz": npz("x_test", x, "x", x, "kind", y, "kind_test", y)},
		{"train.npz": npz("x", x, "kind", y), "test.npz": npz("x", x, "kind", y)},
	} {
		r := prepared(t, src, Options{Label: "kind"})
		require.Equal(t, []int64{2, 2}, []int64{r.Rows(), r.Manifest.TestRows()})
	}
}

func TestArraysOfAnArchivePairByNameNotByPosition(t *testing.T) {
	one := func(b string) string { return npy("|u1", false, "1,", b) }
	src := files{"d.npz": npz("x_a", one("\x01"), "x_b", one("\x02"), "y_b", one("\x02"), "y_a", one("\x01"))}
	r := prepared(t, src, Options{})
	require.Equal(t, []string{"[1] 1", "[2] 2"}, samples[byte](t, r, r.Manifest.Train))
	_, err := try(t, src, Options{Ignore: []string{"c"}})
	require.ErrorContains(t, err, `no array "c" to ignore`)
}

func TestBadArraySaysWhereAndWhy(t *testing.T) {
	damaged := []byte(gzipped(idx("ab", 2)))
	damaged[len(damaged)-6]++
	x := npy("|u1", false, "2,", "ab")
	for want, src := range map[string]files{
		"images: it is cut short, after 1 of 4000000000 rows": {"images": idx("abc", 4e9, 2)},
		"images: there is more data":                          {"images": idx("abc", 2)},
		"images: its shape is":                                {"images": idx("", 1, 4e9, 4e9)},
		"images.gz: gzip: invalid checksum":                   {"images.gz": string(damaged)},
		"labels has 3 labels":                                 {"images": idx("ab", 2), "labels": idx("abc", 3)},
		"x.npy: row 1, column 2: the value is missing":        {"x.npy": npy("<f8", false, "1, 2", raw(binary.LittleEndian, []float64{1, math.NaN()}))},
		"x.npy: it holds neither":                             {"x.npy": npy("|O", false, "1,", "")},
		"x.npy: it is cut short, within":                      {"x.npy": x[:20]},
		"does not fit its shape":                              {"x.npy": npy("|u1", true, "2, 2", "abc")},
		"argmax":                                              {"d.npz": npz("x", x, "y", npy("|u1", false, "2, 2", "abcd"))},
		"among the arrays a, b":                               {"d.npz": npz("a", x, "b", x)},
		"but what came before":                                {"d.npz": npz("x_train", x, "y_train", x, "x_test", npy("|i1", false, "2,", "ab"), "y_test", x)},
	} {
		_, err := try(t, src, Options{})
		require.ErrorContains(t, err, want)
	}
}
