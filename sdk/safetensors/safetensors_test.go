package safetensors_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

func Example() {
	var file bytes.Buffer
	w, _ := safetensors.NewWriter(&file, []safetensors.Info{{Name: "bias", DType: safetensors.F32, Shape: []int{2}}}, nil)
	_ = binary.Write(w, binary.LittleEndian, []float32{0.5, -1})
	_ = w.Close()

	f, _ := safetensors.NewReader(bytes.NewReader(file.Bytes()), int64(file.Len()))
	info, data, _ := f.Tensor("bias")
	bias := make([]float32, info.Len())
	_ = binary.Read(data, binary.LittleEndian, bias)
	fmt.Println(info.DType, info.Shape, bias)
	// Output: F32 [2] [0.5 -1]
}

func build(header string, data int) []byte {
	return append(append(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), header...), make([]byte, data)...)
}

func parse(file []byte) (*safetensors.File, error) {
	return safetensors.NewReader(bytes.NewReader(file), int64(len(file)))
}

func TestEveryDTypeSurvivesARoundTrip(t *testing.T) {
	byWidth := map[int]string{
		4: "F4", 6: "F6_E2M3 F6_E3M2", 8: "BOOL U8 I8 F8_E5M2 F8_E4M3 F8_E8M0 F8_E4M3FNUZ F8_E5M2FNUZ",
		16: "I16 U16 F16 BF16", 32: "I32 U32 F32", 64: "C64 F64 I64 U64",
	}
	var infos []safetensors.Info
	var data []byte
	for bits, names := range byWidth {
		for name := range strings.FieldsSeq(names) {
			infos = append(infos, safetensors.Info{Name: name, DType: safetensors.DType(name), Shape: []int{2, 4}})
			data = append(data, bytes.Repeat([]byte{byte(len(infos))}, bits)...)
		}
	}
	require.Len(t, infos, 22)
	var file bytes.Buffer
	w, err := safetensors.NewWriter(&file, infos, map[string]string{"round": "3"})
	require.NoError(t, err)
	require.Zero(t, file.Len()%8, "the data is aligned")
	_, err = w.Write(data)
	require.NoError(t, err)
	require.NoError(t, w.Close())

	f, err := parse(file.Bytes())
	require.NoError(t, err)
	require.Equal(t, infos, f.Tensors())
	require.Equal(t, map[string]string{"round": "3"}, f.Metadata())
	for i, info := range infos {
		_, r, err := f.Tensor(info.Name)
		require.NoError(t, err)
		got, err := io.ReadAll(r)
		require.NoError(t, err)
		require.Equal(t, bytes.Repeat([]byte{byte(i + 1)}, info.DType.Bits()), got)
	}
	_, _, err = f.Tensor("absent")
	require.ErrorContains(t, err, `"absent"`)
}

const unusual = `{"s":{"dtype":"F32","shape":[],"data_offsets":[1,5]},"e":{"dtype":"I64","shape":[3,0],"data_offsets":[1,1]},` +
	`"__metadata__":null,"b":{"dtype":"U8","shape":[1],"data_offsets":[0,1]}}   `

func TestScalarsEmptyTensorsAndUnalignedDataAreLegal(t *testing.T) {
	f, err := parse(build(unusual, 5))
	require.NoError(t, err)
	require.Equal(t, []safetensors.Info{
		{Name: "b", DType: "U8", Shape: []int{1}},
		{Name: "e", DType: "I64", Shape: []int{3, 0}},
		{Name: "s", DType: "F32", Shape: []int{}},
	}, f.Tensors())
}

func tensor(name, dtype, shape string, start, end int) string {
	return fmt.Sprintf(`%q:{"dtype":%q,"shape":%s,"data_offsets":[%d,%d]}`, name, dtype, shape, start, end)
}

func object(fields ...string) string { return "{" + strings.Join(fields, ",") + "}" }

var pair = tensor("a", "U8", "[2]", 0, 2)

var badFiles = map[string][]byte{
	"only 3 bytes":          []byte("abc"),
	"no header length":      []byte("PK\x03\x04 a zip archive"),
	"header alone claims":   binary.LittleEndian.AppendUint64(nil, 99_000_000),
	"does not start with {": build("[]", 0),
	"not UTF-8":             build("{\"\xff\":1}", 0),
	"not closed":            build("{"+pair, 2),
	"other than spaces":     build("{}{}", 0),
	"appears twice":         build(object(pair, pair), 2),
	"strings to strings":    build(`{"__metadata__":{"a":1}}`, 0),
	"needs a shape":         build(`{"a":{"dtype":"U8","data_offsets":[0,1]}}`, 1),
	"not a list of":         build(object(tensor("a", "U8", "[null]", 0, 0)), 0),
	"unknown dtype":         build(object(tensor("a", "F128", "[1]", 0, 16)), 16),
	"impossible shape [-1]": build(object(tensor("a", "U8", "[-1]", 0, 0)), 0),
	"impossible shape [429": build(object(tensor("a", "U8", "[4294967296,4294967296]", 0, 0)), 0),
	"whole number of bytes": build(object(tensor("a", "F4", "[3]", 0, 1)), 1),
	"takes 4 bytes":         build(object(tensor("a", "F32", "[1]", 0, 2)), 2),
	"overlaps":              build(object(pair, tensor("b", "U8", "[2]", 1, 3)), 3),
	"hole of 1 bytes":       build(object(pair, tensor("b", "U8", "[2]", 3, 5)), 5),
	"cut short":             build(object(tensor("a", "U8", "[1000000000]", 0, 1e9)), 1),
	"follow the last":       build(object(pair), 3),
}

func TestBadFileIsRefusedByNameAndCauseWithoutAllocating(t *testing.T) {
	path := filepath.Join(t.TempDir(), "model.safetensors")
	for cause, file := range badFiles {
		require.NoError(t, os.WriteFile(path, file, 0o600))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := safetensors.Open(path)
		runtime.ReadMemStats(&after)
		require.ErrorContains(t, err, cause)
		require.ErrorContains(t, err, path)
		require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<20), cause)
	}
}

func TestWriterHoldsTheCallerToTheHeader(t *testing.T) {
	info := safetensors.Info{Name: "a", DType: safetensors.U8, Shape: []int{2}}
	_, err := safetensors.NewWriter(io.Discard, []safetensors.Info{info, info}, nil)
	require.ErrorContains(t, err, "twice")
	w, err := safetensors.NewWriter(io.Discard, []safetensors.Info{info}, nil)
	require.NoError(t, err)
	_, err = w.Write(make([]byte, 3))
	require.ErrorContains(t, err, "1 bytes more")
	require.ErrorContains(t, w.Close(), "2 bytes fewer")
}

func TestTensorBeyondFourGiBIsFound(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "sparse"))
	require.NoError(t, err)
	defer file.Close()
	_, err = safetensors.NewWriter(file, []safetensors.Info{
		{Name: "big", DType: "U8", Shape: []int{5 << 30}},
		{Name: "last", DType: "U8", Shape: []int{2}},
	}, nil)
	require.NoError(t, err)
	_, err = file.Seek(5<<30, io.SeekCurrent)
	require.NoError(t, err)
	_, err = file.WriteString("ok")
	require.NoError(t, err)

	f, err := safetensors.Open(file.Name())
	require.NoError(t, err)
	defer f.Close()
	_, r, err := f.Tensor("last")
	require.NoError(t, err)
	got, err := io.ReadAll(r)
	require.NoError(t, err)
	require.Equal(t, "ok", string(got))
}

// Whatever is accepted can be read in full, and written out to the same effect.
func FuzzReader(f *testing.F) {
	f.Add(build(unusual, 5))
	for _, file := range badFiles {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		first, err := parse(file)
		if err != nil {
			return
		}
		var out bytes.Buffer
		w, err := safetensors.NewWriter(&out, first.Tensors(), first.Metadata())
		require.NoError(t, err)
		for _, info := range first.Tensors() {
			_, r, err := first.Tensor(info.Name)
			require.NoError(t, err)
			_, err = io.Copy(w, r)
			require.NoError(t, err)
		}
		require.NoError(t, w.Close())
		second, err := parse(out.Bytes())
		require.NoError(t, err)
		require.Equal(t, first.Tensors(), second.Tensors())
	})
}
