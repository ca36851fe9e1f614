package prepare

import (
	"fmt"
	"image"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// stored reads the files of testdata that match.
func stored(t *testing.T, pattern string) files {
	matches, err := filepath.Glob(filepath.Join("testdata", pattern))
	require.NoError(t, err)
	require.NotEmpty(t, matches)
	all := files{}
	for _, path := range matches {
		data, err := os.ReadFile(path)
		require.NoError(t, err)
		all[filepath.Base(path)] = string(data)
	}
	return all
}

// outline gives a form such as "4+2 F32 [n, 3] cat dog".
func (r result) outline() string {
	m := r.Manifest
	return strings.TrimSpace(fmt.Sprintf("%d+%d %s %s", m.Rows(), m.TestRows(), strings.TrimPrefix(m.Tensors[0].String(), "inputs "), strings.Join(m.Classes, " ")))
}

func TestSourcesThatInviteAMisreadingAreReadRightly(t *testing.T) {
	type row struct {
		Depth float64 `parquet:"depth"`
		Label int64   `parquet:"label"`
	}
	type photo struct {
		Image struct {
			Bytes []byte `parquet:"bytes"`
			Path  string `parquet:"path"`
		} `parquet:"img"`
		Label int64 `parquet:"label"`
	}
	var red photo
	red.Image.Bytes, red.Label = []byte(inPNG(image.NewRGBA(image.Rect(0, 0, 3, 2)))), 1
	two := inParquet(t, row{0.5, 0}, row{1.5, 1})
	hive := files{"site=3/a.parquet": two, "site=4/a.parquet": two}
	page := func(rows int) string { return strings.Repeat("abc ", rows) + "\n" }
	wages := files{"t.csv": "years,wage\n1,31000\n4,45500\n9,72250\n"}
	bands := files{"t.csv": "550,600,650,Target\n0.1,0.2,0.3,oak\n0.3,0.2,0.1,elm\n"}
	codes := files{"t.csv": "n,class\n1,07\n2,7\n3,007\n"}
	pair, woods := "n,label\n1,p\n2,q\n", strings.Repeat("1.5,2,oak\n2.5,3,elm\n", 3)
	webp := stored(t, "lossy.webp")["lossy.webp"]
	short, fill := Options{Context: 4}, Options{Fill: new(0.0)}

	for name, c := range map[string]struct {
		src        files
		opts       Options
		want, note string
	}{
		"classes with a split's word":   {pixels("toy_train/a test_card/a owl/a", nil), Options{}, "3+0 U8 [n, 1, 1] owl test_card toy_train", ""},
		"a split with no classes":       {pixels("train/ant/images/a train/bee/images/a val/images/a", nil), Options{}, "2+0 U8 [n, 1, 1] ant bee", "have no labels"},
		"classes that speak of masks":   {pixels("mask_images/a plain_images/a", nil), Options{}, "2+0 U8 [n, 1, 1] mask_images plain_images", ""},
		"a class and a split in a name": {pixels("cat_train/a dog_train/a cat_test/a dog_test/a", nil), Options{}, "2+2 U8 [n, 1, 1] cat dog", "names of the folders"},
		"a class with kinds":            {pixels("cat/a dog/pug/a dog/collie/a", nil), Options{}, "3+0 U8 [n, 1, 1] cat dog", ""},
		"numbered parts":                {pixels("part1/a part2/a", nil), Options{}, "2+0 U8 [n, 1, 1] part1 part2", "parts of one download"},
		"a copy inside":                 {pixels("train/a/1 train/b/1 test/a/1 x/train/a/1", nil), Options{}, "3+1 U8 [n, 1, 1] a b", "joined train, x/train"},
		"splits set off by capitals":    {files{"ECGTrain.csv": pair, "ECGTest.csv": pair}, Options{}, "2+2 F32 [n, 1] p q", "took ECGTest.csv"},
		"such a name alone":             {files{"bloodTest.csv": pair, "survey.csv": pair}, Options{}, "4+0 F32 [n, 1] p q", "trained on bloodTest.csv too"},
		"a holdout beside the data":     {files{"data.csv": pair, "holdout.csv": pair}, Options{}, "4+0 F32 [n, 1] p q", "trained on holdout.csv too"},
		"true and false":                {files{"t.csv": "paid,label\nTRUE,p\nfalse,q\n"}, Options{}, "2+0 F32 [n, 1] p q", `yes and no in "paid" as 1 and 0`},
		"a second download":             {files{"t.csv": pair, "t (1).csv": pair}, Options{}, "4+0 F32 [n, 1] p q", "t (1).csv too, though by name it is a copy"},
		"splits as endings":             {files{"wood.data": woods, "wood.test": woods}, Options{}, "6+6 F32 [n, 2] elm oak", "took wood.test"},
		"a row of sums":                 {files{"t.csv": "shop,n,label\na,1,0\na,2,1\nTotal,3,1\n"}, Options{}, "3+0 F32 [n, 3] 0 1", "kept the last row, 4,"},
		"a README among images":         {files{"ant/a.webp": webp, "bee/a.webp": webp, "README.md": page(99)}, Options{Width: 1, Height: 1}, "2+0 U8 [n, 1, 1, 3] ant bee", "README.md"},
		"a README among splits":         {files{"train.txt": page(3), "test.txt": page(2), "README.md": page(9)}, short, "3+2 U8 [n, 5]", "took test.txt"},
		"splits of a named corpus":      {files{"wiki_train.txt": page(3), "wiki_dev.txt": page(2)}, short, "3+2 U8 [n, 5]", "took wiki_dev.txt"},
		"secret test labels": {
			files{"train-0.parquet": two, "validation-0.parquet": two, "test-0.parquet": inParquet(t, row{1, -1})},
			Options{}, "2+2 F32 [n, 1] 0 1", "took validation-0",
		},
		"amounts as labels":      {wages, Options{Label: "wage"}, "3+0 F32 [n, 1]", "F32 quantities"},
		"amounts as classes":     {wages, Options{Label: "wage", ExactLabels: true}, "3+0 F32 [n, 1] 31000 45500 72250", ""},
		"images inside Parquet":  {files{"t.parquet": inParquet(t, red, red)}, Options{}, "2+0 U8 [n, 2, 3, 3] 0 1", `the column "img"`},
		"an inch sign":           {files{"t.csv": "part,n,label\n3\" nail,1,p\nbolt,2,q\n"}, Options{Ignore: []string{"part"}}, "2+0 F32 [n, 1] p q", ""},
		"a table named as data":  {files{"t.data": woods}, Options{}, "6+0 F32 [n, 2] elm oak", "read as a table"},
		"a dot in a name":        {files{"t.csv": "Petal,Petal.Width,label\n1,2,p\n3,4,q\n"}, Options{Ignore: []string{"petal"}}, "2+0 F32 [n, 1] p q", ""},
		"close large numbers":    {timestamps, Options{}, "3+0 F32 [n, 1] p", "too close together"},
		"a partition":            {hive, Options{}, "4+0 F32 [n, 2] 0 1", `"site" from the names`},
		"a partition as label":   {hive, Options{Label: "site"}, "4+0 F32 [n, 2] 0 1 2 3 4", ""},
		"numbers in a header":    {bands, Options{}, "2+0 F32 [n, 3] elm oak", "as the header"},
		"a label by its number":  {bands, Options{Label: "4"}, "2+0 F32 [n, 3] elm oak", ""},
		"codes kept apart":       {codes, Options{ExactLabels: true}, "3+0 F32 [n, 1] 007 07 7", ""},
		"codes merged":           {codes, Options{}, "3+0 F32 [n, 1] 0 1 2 3 4 5 6 7", `"07" as "7"`},
		"a null document":        {files{"t.jsonl": `{"text":null} {"text":"abcdefgh"}`}, Options{Context: 4, Holdout: NoHoldout}, "2+0 U8 [n, 5]", ""},
		"Python's NaN":           {files{"t.jsonl": `{"v":3,"label":"p"} {"v":NaN,"label":"q"}`}, fill, "2+0 F32 [n, 1] p q", "filled 1 missing"},
		"a null object":          {files{"t.jsonl": `{"at":{"x":1,"y":2},"label":"p"} {"at":null,"label":"q"}`}, fill, "2+0 F32 [n, 2] p q", "filled 2 missing"},
		"R's row names":          {files{"t.tsv": "mpg\tlabel\nFiat\t32.4\tp\nVolvo\t21.4\tq\n"}, Options{}, "2+0 F32 [n, 1] p q", "index of the rows"},
		"test as a word of name": {files{"drug_test_may.csv": "n,label\n1,p\n", "survey.csv": "n,label\n2,q\n"}, Options{}, "1+1 F32 [n, 1] p q", "took drug_test_may.csv as the test split"},
	} {
		t.Run(name, func(t *testing.T) {
			r := prepared(t, c.src, c.opts)
			require.Equal(t, c.want, r.outline())
			require.Contains(t, r.notes, c.note)
		})
	}
}

func TestSourcesWithNoRightReadingSayWhy(t *testing.T) {
	for want, src := range map[string]files{
		"restart markers, which the decoder cannot read": stored(t, "restarts.jpg"),
		"your own Dataset":          {"t.csv": "review,label\nI would watch it again,1\nnot worth the ticket price,0\n"},
		"could be the splits":       {"t.csv": "n,Split,label\n1,train,p\n2,train,q\n3,test,p\n"},
		"save the table as CSV":     {"t.arff": "@relation t\n@data\n" + strings.Repeat("1,p\n", 99)},
		"batch.bin is in no format": {"batch.bin": strings.Repeat("\x03\x00\x00\x01", 9999), "classes.txt": strings.Repeat("cat\n", 50)},
		"line 2 is not valid UTF-8": {"t.csv": "n,label\n1,B\xe4r\n2,Bär\n"},
	} {
		_, err := try(t, src, Options{})
		require.ErrorContains(t, err, want)
	}
}
