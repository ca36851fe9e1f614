package prepare

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

func TestEveryFormOfAMixedTableGivesTheSameSlices(t *testing.T) {
	forms := stored(t, "twins/table.*")
	want := prepared(t, files{"t.csv": forms["table.csv"]}, Options{})
	require.Equal(t, strings.Fields("size colour=blue colour=red sold when.year when.month when.day when.weekday when.hour share"), want.Manifest.Features)
	require.Equal(t, []string{
		"[1234.5 0 1 1 0 1 5 4 18.5 0.125] x", "[3 0 1 1 0 1 2 1 21.25 0.3125] x", "[618.75 1 0 0 -1 12 31 6 0 0.5] y",
	}, samples[float32](t, want, want.Manifest.Train))

	forms["spark.parquet"] = stored(t, "twins/spark.parquet")["spark.parquet"]
	forms["t.parquet.gz"] = gzipped(forms["table.parquet"])
	forms["german.csv"] = "size;colour;sold;when;share;label\r\n1.234,50 \x80;Red;Y;05.01.2024 18:30:00;12,5%;x\r\n;BLUE;N;31.12.2023;50%;y\r\n3 \x80;red ;Y;;;x\r\n"
	forms["american.csv"] = "size,colour,sold,when,share,label\n\"$1,234.50\",red,TRUE,1/5/24 6:30 PM,12.5%,x\nNA,blue,FALSE,12/31/23,50%,y\n$3,red,TRUE,NA,NA,x\n"
	forms["british.csv"] = strings.NewReplacer("2024-01-05", "05/01/2024", "2023-12-31", "31/12/2023").Replace(forms["table.csv"])
	forms["joined.csv"] = strings.Replace(forms["table.csv"], "\n3,", "\nsize,colour,sold,when,share,label\n3,", 1)
	forms["sparse.jsonl"] = `{"size":1234.5,"colour":"red","sold":true,"when":"2024-01-05T18:30:00+02:00","label":"x","share":0.125}
		{"size":NaN,"colour":"blue","sold":false,"when":"Dec 31, 2023","share":0.5,"label":"y"} {"size":3,"colour":"red","sold":true,"label":"x"}`
	for name, data := range forms {
		t.Run(name, func(t *testing.T) {
			require.Equal(t, want.Manifest.Train, prepared(t, files{name: data}, Options{}).Manifest.Train)
		})
	}
}

func TestAWorkbookWithTwoSheetsAsksWhich(t *testing.T) {
	_, err := try(t, stored(t, "sheets.xlsx"), Options{})
	require.ErrorContains(t, err, `"Sales", "Empty"; say which to read with --sheet`)
	require.EqualValues(t, 3, prepared(t, stored(t, "sheets.xlsx"), Options{Sheet: "sales"}).Rows())
}

// tableOf makes rows of a label and the cells that row gives.
func tableOf(header string, n int, row func(i int) string) files {
	text := "label," + header + "\n"
	for i := range n {
		text += fmt.Sprintf("%d,%s\n", i%2, row(i))
	}
	return files{"t.csv": text}
}

func TestNothingIsLearntFromTheRowsThatAreTestedOn(t *testing.T) {
	opts := Options{Holdout: 0.25, Standardize: Always}
	numbered := prepared(t, tableOf("n,x,c", 40, func(i int) string { return fmt.Sprint(i, ",0,0") }), Options{Holdout: 0.25})
	held := tensor[float32](t, numbered, numbered.Manifest.Test, "inputs")
	withTestRows := func(cells string) dataset.Manifest {
		return prepared(t, tableOf("n,x,c", 40, func(i int) string {
			if slices.ContainsFunc(held, func(row []float32) bool { return row[0] == float32(i) }) {
				return fmt.Sprint(i, ",", cells)
			}
			return fmt.Sprint(i, ",", []string{"1,a", ",b", "5,a"}[i%3])
		}), opts).Manifest
	}
	tame, wild := withTestRows("2,a"), withTestRows("9000,unseen")
	require.Equal(t, []string{"n", "x", "c=a", "c=b"}, wild.Features)
	require.Equal(t, tame.Recipe, wild.Recipe)
	require.Equal(t, tame.Scaling, wild.Scaling)
	require.Equal(t, tame.Train, wild.Train)

	r := prepared(t, files{"train.csv": "x,c,label\n1,a,p\n3,b,p\n", "test.csv": "x,c,label\n,new,p\n100,b,p\n"}, Options{})
	require.Equal(t, []string{"[100 0 1] p", "[2 0 0] p"}, samples[float32](t, r, r.Manifest.Test))
}

func TestAColumnIsTakenForWhatMostOfItIs(t *testing.T) {
	cycle := func(values ...string) func(int) string { return func(i int) string { return values[i%len(values)] } }
	numbered := func(format string) func(int) string { return func(i int) string { return fmt.Sprintf(format, i) } }
	for _, c := range []struct {
		cell           func(int) string
		opts           Options
		features, note string
	}{
		{cycle("0", "1", "2", "3+"), Options{}, "c=0 c=1 c=2 c=3+", "as categories"},
		{cycle("m", "f", ""), Options{}, "c=(missing) c=f c=m", "as categories"},
		{cycle("yes", "no", "maybe"), Options{}, "c=maybe c=no c=yes", "as categories"},
		{cycle("7", "12"), Options{Categories: []string{"c"}}, "c=12 c=7", "as categories"},
		{cycle("1.5", "unknown", "-999"), Options{Missing: []string{"Unknown", "-999"}}, "c", `gaps in "c" (44)`},
		{cycle("01/02/2024"), Options{Dates: "dmy"}, "c.year c.month c.day c.weekday", "dates"},
		{cycle(""), Options{}, "", "empty in every training row"},
		{numbered("%d"), Options{}, "c", "looks like an id"},
		{numbered("user-%d"), Options{}, "", `left out "c", as ids`},
		{numbered("this is remark number %d"), Options{}, "", `left out "c", as free text`},
		{func(i int) string { return fmt.Sprint([]string{"", "", "PC "}[i%3], 1000+7*i) }, Options{}, "", `left out "c", as ids`},
	} {
		r := prepared(t, tableOf("x,c", 66, func(i int) string { return "1," + c.cell(i) }), c.opts)
		require.Equal(t, c.features, strings.Join(r.Manifest.Features[1:], " "), c.cell(1))
		require.Contains(t, r.notes, c.note)
	}
	for _, every := range []int{2, 10, 60} {
		_, err := try(t, tableOf("c", 60, func(i int) string {
			if i%every == 1 {
				return "unknown"
			}
			return fmt.Sprint(i)
		}), Options{})
		require.ErrorContains(t, err, `row 3, column "c": "unknown" is not a number`)
	}
}

var timestamps = files{"t.csv": "at,label\n1600000000,p\n1600000003,p\n1600000006,p\n"}

func TestCloseLargeNumbersAreScaledBeforeTheyAreRounded(t *testing.T) {
	r := prepared(t, timestamps, Options{Standardize: Always})
	got := slices.Sorted(slices.Values(slices.Concat(tensor[float32](t, r, r.Manifest.Train, "inputs")...)))
	require.InDeltaSlice(t, []float32{-1.2247, 0, 1.2247}, got, 0.001)
}

func TestColumnsThatTheFirstRecordLacksAreFound(t *testing.T) {
	r := prepared(t, files{"t.jsonl": `{"s":null,"a":1,"label":"x"} {"s":{"w":2,"h":3},"a":4,"late":5,"label":"y"}`}, Options{Fill: new(0.0)})
	require.Equal(t, []string{"s.w", "s.h", "a", "late"}, r.Manifest.Features)
	require.Equal(t, []string{"[0 0 1 0] x", "[2 3 4 5] y"}, samples[float32](t, r, r.Manifest.Train))

	_, err := try(t, files{"a.csv": "a,b,label\n1,2,x\n", "b.csv": "a,label\n1,x\n"}, Options{})
	require.ErrorContains(t, err, `b.csv: it lacks the column "b"`)
}

func TestTestFilesWithSecretLabelsAreLeftOut(t *testing.T) {
	for _, secret := range []string{"a\n3\n", "a,label\n3,\n", "a,label\n3,-1\n"} {
		r := prepared(t, files{"train.csv": "a,label\n1,0\n2,1\n", "test.csv": secret, "sample_submission.csv": "id,label\n3,0\n"}, Options{})
		require.Equal(t, "2+0 F32 [n, 1] 0 1", r.outline())
		require.Contains(t, r.notes, "test.csv, which has no labels")
	}
	r := prepared(t, files{"train.csv": "a,label\n1,1\n2,-1\n", "test.csv": "a,label\n3,-1\n"}, Options{})
	require.Equal(t, "2+1 F32 [n, 1] -1 1", r.outline())
}

func TestWordsWithoutAHeaderAreRows(t *testing.T) {
	r := prepared(t, files{"t.data": "p,x,s\ne,x,y\ne,b,s\np,b,y\n"}, Options{Label: "1"})
	require.Equal(t, "4+0 F32 [n, 4] e p", r.outline())
}

func TestQuotesMeanSomethingOnlyAtTheStartOfACell(t *testing.T) {
	for text, want := range map[string]string{
		"n,text\n1,5\" disk\n2,\"a \"\"b\"\",\nc\"\n3,\"d\" e\n": "5\" disk\na \"b\",\nc\nd e\n",
		"text\tn\n\"open\t1\nshut\"\t2\n":                        "\"open\nshut\"\n",
	} {
		r := prepared(t, files{"t.csv": text}, Options{Context: len(want) - 1, Holdout: NoHoldout})
		require.Equal(t, [][]byte{[]byte(want)}, tensor[byte](t, r, r.Manifest.Train, "inputs"))
	}
}

func TestPartitionsAreColumnsOrSplits(t *testing.T) {
	r := prepared(t, files{
		"split=train/city=New%20York/0.csv": "a,label\n1,x\n", "split=train/city=test/0.csv": "a,label\n2,x\n",
		"split=test/city=test/0.csv": "a,label\n3,x\n", "_SUCCESS": "",
	}, Options{})
	require.Equal(t, []string{"a", "city=New York", "city=test"}, r.Manifest.Features)
	require.Equal(t, []string{"[3 0 1] x"}, samples[float32](t, r, r.Manifest.Test))
}
