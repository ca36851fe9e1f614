package prepare

import (
	"bytes"
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"
)

const cleanCSV = "size,mass,kind\n1.125,1200,Bär\n-0.5,1234.5,Wolf\n3,0.25,Bär\n"

func inUTF16(s string) string {
	s, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s)
	return s
}

func inParquet[T any](t *testing.T, rows ...T) string {
	var file bytes.Buffer
	require.NoError(t, parquet.Write(&file, rows))
	return file.String()
}

func TestEveryFormOfATableGivesTheSameSlices(t *testing.T) {
	want := prepared(t, files{"t.csv": cleanCSV}, Options{Label: "kind"})
	require.Equal(t, []string{"[-0.5 1234.5] Wolf", "[1.125 1200] Bär", "[3 0.25] Bär"}, samples[float32](t, want, want.Manifest.Train))
	require.Equal(t, []string{"size", "mass"}, want.Manifest.Features)
	require.Equal(t, "some features are as large as 994, and most networks learn badly from such; --standardize scales them\n", want.notes)

	type animal struct {
		Size int32     `parquet:"size,decimal(3:9)"`
		Mass []float64 `parquet:"mass,list"`
		Kind *string   `parquet:"kind,optional"`
	}
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(cleanCSV) }
	for name, data := range map[string]string{
		"german.csv":   "Tiere, Stand Mai;;\r\n;;\r\nSize;Mass;Kind\r\n1,125;1.200;B\xe4r\r\n-0,5;1.234,5;Wolf\r\n3;0,25;B\xe4r\r\n;;\r\n",
		"french.csv":   "size;mass;kind\n1,125;1\u202f200;Bär\n−0,5;1\u00a0234,5;Wolf\n3;0,25;Bär",
		"commas.csv":   replace("1.125", `"1,125"`, "-0.5", `"-0,5"`, "1234.5", `"1234,5"`, "0.25", `"0,25"`),
		"grouped.csv":  replace("1200", `"1,200"`, "1234.5", `"1,234.5"`),
		"utf16.CSV":    inUTF16(replace("\n", "\r\n")),
		"excel.txt":    inUTF16(replace(",", "\t")),
		"mac.csv":      "\uFEFF" + replace("\n", "\r", "ä", "a\u0308"),
		"declared.csv": "sep=|\n" + replace(",", "|"),
		"spaced.csv":   replace(",", " , ", "\n", " \n  \n"),
		"aligned.dat":  replace(",", "   "),
		"trailing.csv": replace("\n", ",\n"),
		"details.csv":  "The 5\" survey\nRows,3\nKind,animals\n\nBody,Body,Other\n" + cleanCSV,
		"pandas.csv":   ",size,mass,kind\n0,1.125e0,1.2E+3,Bär\n1,-.5,1234.5,Wolf\n2,+3.0,0.25,Bär\n",
		"resaved.csv":  ",Unnamed: 0.1,Unnamed: 0,size,mass,kind\n0,0,0,1.125,1200,Bär\n1,1,1,-.5,1234.5,Wolf\n2,2,2,3,0.25,Bär\n",
		"savetxt.txt":  "# " + replace(",", " "),
		"case.csv":     replace("size,mass,kind", "SIZE,Mass, KIND", "0.25,Bär", "0.25,BÄR"),
		"t.tsv.gz":     gzipped(replace(",", "\t")),
		"t.jsonl":      `{"size":1.125,"mass":1200,"kind":"Bär"}` + "\r\n\r\n" + `{"kind":"Wolf","Mass":"1234.5","size":-0.5}` + "\n" + `{"size":3,"mass":0.25,"kind":"Bär"}`,
		"nested.json":  `[{"x":[1.125,{"m":1200}],"kind":"Bär"}, {"x":[-0.5,{"m":1234.5}],"kind":"Wolf"}, {"x":[3,{"m":0.25}],"kind":"Bär"}]`,
		"t.parquet":    inParquet(t, animal{1125, []float64{1200}, new("Bär")}, animal{-500, []float64{1234.5}, new("Wolf")}, animal{3000, []float64{0.25}, new("Bär")}),
	} {
		t.Run(name, func(t *testing.T) {
			got := prepared(t, files{name: data}, Options{Label: "kind"})
			require.Equal(t, want.Manifest.Train, got.Manifest.Train)
			require.Equal(t, want.Manifest.Classes, got.Manifest.Classes)
		})
	}

	bare := prepared(t, files{"t.data": replace("size,mass,kind\n", "")}, Options{Label: "3"})
	require.Equal(t, want.Manifest.Train, bare.Manifest.Train)
	require.Contains(t, bare.notes, "no header")
}

func TestBadTableSaysWhereAndWhy(t *testing.T) {
	for _, c := range []struct{ name, data, want string }{
		{"t.csv", "Title\n\na,b,label\n1,2,x\n\n3,oops,y\n", `row 6, column "b": "oops" is not a number`},
		{"t.tsv", "a\tlabel\n\tx\n", `row 2, column "a": the value is missing`},
		{"t.csv", "a,label\n$1,x\n€2,x\n", `row 3, column "a": "€2" is in €, and earlier rows are in $`},
		{"t.csv", "a,label\n01/02/2024,x\n", `row 2, column "a": "01/02/2024" could have the day or the month first`},
		{"t.csv", "a,label\n13/02/2024,x\n02/13/2024,x\n", `has the day first, but "02/13/2024" in row 3`},
		{"t.csv", "a,label\n2024-01-01,x\n2024-01-02,x\n2024-02-30,x\n", `row 4, column "a": "2024-02-30" is not a date`},
		{"t.csv", "a,b,label\n\"one,1,x\ntwo,2,x\n\"three,3,x\n", "row 2, character 1"},
		{"t.csv", "a,b,label\n1,2,x\n3,4", "cut short"},
		{"t.csv", "a,b,label\n1,2,\n", `row 2, column "label": the label is missing`},
		{"t.csv", "a,label\n1e39,x\n", `row 2, column "a": 1e+39 is beyond`},
		{"t.csv", "a,label\n1,x\n0x10,x\n", `"0x10" is not a number`},
		{"t.csv", "a,label\n1,0.5\n2,n/a\n", `row 3, column "label": "n/a" is not a number`},
		{"t.csv", "a,b,label\n1,x\n1,2,x\n", "row 2 has 2 cells"},
		{"t.csv", "a,b,label\n1,5,2,x\n1,5,2,x\n", "row 2 has 4 cells"},
		{"t.csv", "a;label\n1.234;x\n", `row 2, column "a": "1.234" could have a decimal mark or a thousands separator`},
		{"t.csv", "a;label\n1,5;x\n2.5;x\n", `row 3, column "a": "2.5" is not a number in a file whose decimal mark is ','`},
		{"t.csv", "a,label\n1,x\n2,\"y\n3,z\n", "row 3, character"},
		{"t.csv", "a,label\n1,x\n2,\"" + strings.Repeat("y\n", maxRecordSize), "row 3: it is longer than 4 MiB"},
		{"t.csv", "a,b\n1,2\n", `also takes --no-label); the columns are "a", "b"`},
		{"t.csv", "a,label,Label\n1,2,3\n", "more than one value"},
		{"t.csv", "a,label\n", "no rows"},
		{"t.csv", "", "empty"},
		{"t.xlsx", "PK\x03\x04\x00\x00\x00\x00\x01", "not a whole XLSX workbook"},
		{"t.xls", "\xd0\xcf\x11\xe0\x00\x00\x01", "save a spreadsheet as XLSX or CSV"},
		{"t.jsonl", `{"a":[1],"label":1} {"a":[1,2],"label":1}`, `row 1 has no "a[1]", so its list is shorter`},
		{"t.jsonl", `{"a":1,"label":[0,1]}`, "more than one value"},
		{"t.jsonl", `{"a":Nope,"label":1}`, `row 1, column "a": it is not valid JSON`},
		{"t.jsonl", `{"a":-Infinity,"label":1}`, `row 1, column "a": -Inf is beyond`},
		{"t.jsonl", `[{"a":1,"label":1}`, "cut short"},
		{"t.jsonl", `{"a":` + strings.Repeat("[", 1<<20), "nested in"},
		{"t.parquet", inParquet(t, struct{ A int }{})[:50], "not a whole Parquet file"},
	} {
		t.Run(c.want, func(t *testing.T) {
			_, err := try(t, files{c.name: c.data}, Options{})
			require.ErrorContains(t, err, c.want)
			require.ErrorContains(t, err, c.name)
		})
	}
}

func TestOptionsSettleWhatAFileLeavesOpen(t *testing.T) {
	r := prepared(t, files{"t.csv": "name;a;b;y\nAl;1.234;;\xe4\xe0\n"},
		Options{Label: "y", Ignore: []string{"Name"}, Fill: new(-1.0), Decimal: ',', Encoding: "windows-1251"})
	require.Equal(t, []string{"[1234 -1] да"}, samples[float32](t, r, r.Manifest.Train))
	require.Contains(t, r.notes, "filled 1 missing")
}

func TestFirstRowOfDataIsNeverTakenForAHeaderOrTitle(t *testing.T) {
	r := prepared(t, files{"t.csv": "1,n/a,3\n4,5,6\n"}, Options{NoLabel: true, Fill: new(0.0)})
	require.EqualValues(t, 2, r.Rows())
	require.EqualValues(t, 2, prepared(t, files{"t.csv": "True,False,a\nFalse,False,b\n"}, Options{Label: "3"}).Rows())
	_, err := try(t, files{"t.csv": "1,2\n4,5,6\n7,8,9\n"}, Options{NoLabel: true})
	require.ErrorContains(t, err, "row 1 has 2 cells")
}

func TestNumberedColumnsAreAHeader(t *testing.T) {
	for _, text := range []string{"0,1,2\n5,6,a\n", ",0,1,2\n0,5,6,a\n", ",0,1,y\n0,5,6,a\n", "0,1,2,y\n5,6,7,a\n"} {
		label := text[strings.Index(text, "\n")-1:][:1]
		if label == "y" {
			label = "4"
		}
		r := prepared(t, files{"t.csv": text}, Options{Label: label, Fill: new(0.0)})
		require.Equal(t, []string{"a"}, r.Manifest.Classes, text)
		require.Equal(t, "0", r.Manifest.Features[0], text)
	}
}

func TestTableSavedByColumnsIsNotOneRow(t *testing.T) {
	_, err := try(t, files{"t.json": `{"a":{"0":1.5,"1":2},"y":{"0":0,"1":1}}`}, Options{Label: "y"})
	require.ErrorContains(t, err, `orient="records"`)
}

func TestClassesDoNotDependOnTheOrderOfRows(t *testing.T) {
	table := func(labels string) files {
		return files{"t.csv": "x,label\n1," + strings.ReplaceAll(labels, " ", "\n1,")}
	}
	for labels, want := range map[string]string{
		"b a c":                 "a b c",
		"3 1.0 1":               "0 1 2 3",
		"1 -1":                  "-1 1",
		"10000 2020":            "2020 10000",
		"3+ 2 1":                "1 2 3+",
		"Cat cat. cat cat None": "cat None",
	} {
		require.Equal(t, strings.Fields(want), prepared(t, table(labels), Options{}).Manifest.Classes)
	}
	require.Contains(t, prepared(t, table("a a A"), Options{}).notes, `"A" as "a"`)
	require.Contains(t, prepared(t, table("a NA"), Options{}).notes, `counted "NA" as a class`)
	require.Equal(t, []string{"A", "a"}, prepared(t, table("a A"), Options{ExactLabels: true}).Manifest.Classes)

	r := prepared(t, table("0.5 2"), Options{})
	require.Empty(t, r.Manifest.Classes)
	require.ElementsMatch(t, [][]float32{{0.5}, {2}}, tensor[float32](t, r, r.Manifest.Train, "labels"))
	require.Empty(t, prepared(t, table("1 2"), Options{Regression: true}).Manifest.Classes)
}

func TestQuickNumbersEqualParseFloat(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		cell := rapid.StringMatching(`-?[0-9]{1,10}(\.[0-9]{1,12})?`).Draw(t, "cell")
		want, err := strconv.ParseFloat(cell, 64)
		require.NoError(t, err)
		got, err := (&notation{mark: '.'}).parse(cell)
		require.NoError(t, err)
		require.Equal(t, math.Float64bits(want), math.Float64bits(got))
	})
}

// Any file gives a whole dataset or none, which try checks.
func FuzzReaders(f *testing.F) {
	names := []string{"t.csv", "t.jsonl", "t.npy", "t-ubyte", "t.png", "t.zip"}
	for i, data := range []string{cleanCSV, `{"a":[1,2],"b":{"c":"3"}}`, npy("<f2", true, "1, 2", "abcd"), idx("ab", 1, 2), grey(1), zipped(files{"t.csv": cleanCSV})} {
		f.Add(uint8(i), data)
	}
	f.Fuzz(func(t *testing.T, kind uint8, data string) {
		_, _ = try(t, files{names[int(kind)%len(names)]: data}, Options{NoLabel: true})
	})
}

func TestParquetTimesAreLocalIfTheirZoneIsKnown(t *testing.T) {
	type row struct {
		At    time.Time `parquet:"at,timestamp(millisecond)"`
		Label string    `parquet:"label"`
	}
	rows := []row{{time.Date(2024, 12, 31, 23, 30, 0, 0, time.UTC), "p"}}
	var zoned bytes.Buffer
	require.NoError(t, parquet.Write(&zoned, rows, parquet.KeyValueMetadata("pandas", `{"columns":[{"field_name":"at","metadata":{"timezone":"+02:00"}}]}`)))
	twin := prepared(t, files{"t.csv": "at,label\n2025-01-01 01:30:00+02:00,p\n"}, Options{})
	require.Equal(t, twin.Manifest, prepared(t, files{"t.parquet": zoned.String()}, Options{}).Manifest)
	require.Contains(t, prepared(t, files{"t.parquet": inParquet(t, rows...)}, Options{}).notes, `"at" as UTC`)
}
