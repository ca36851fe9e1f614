package prepare

import (
	"bytes"
	"encoding/binary"
	"image"
	"image/jpeg"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// pixels makes an image at each path, whose one pixel is its place among them.
func pixels(paths string, more files) files {
	all := files{}
	for i, path := range strings.Fields(paths) {
		all[path+".png"] = grey(byte(i))
	}
	maps.Copy(all, more)
	return all
}

func TestEveryLayoutOfImagesGivesTheSameRows(t *testing.T) {
	const kaggle = "train/7 train/8 test/7"
	for name, src := range map[string]files{
		"doubled":        pixels("seg_train/seg_train/cat/a seg_train/seg_train/dog/a seg_test/seg_test/dog/a seg_pred/seg_pred/a", nil),
		"half doubled":   pixels("train/train/cat/a train/train/dog/a test/dog/a", nil),
		"class first":    pixels("x/cat/Training/a x/dog/Training/a x/dog/Testing/a", nil),
		"packaged":       pixels("train/images/cat/a train/images/dog/a val/dog/images/a test/unknown/a", nil),
		"unlike names":   pixels("train_v2/cat/a train_v2/dog/a my_test/dog/a", nil),
		"eval":           pixels("train/cat/a train/dog/a eval/dog/a", nil),
		"capitals":       pixels("PetsTrain/cat/a PetsTrain/dog/a PetsTest/dog/a", nil),
		"lost zeros":     pixels("train/007 train/008 test/007", files{"train.csv": "id,breed\n7,cat\n8,dog\n", "test.csv": "id,breed\n7,dog\n"}),
		"no header":      pixels(kaggle, files{"all.csv": "train/7.png,cat\ntrain/8.png,dog\ntest/7.png,dog\n"}),
		"lists of text":  pixels("i/a i/b i/c", files{"train.txt": "a.png cat\nb.png dog\n", "val.txt": "c.png dog\n"}),
		"listed icons":   pixels(kaggle+" icons/1", files{"all.csv": "file,label\ntrain/7.png,cat\ntrain/8.png,dog\ntest/7.png,dog\nicons/1.png,cat\n"}),
		"with notes":     pixels("train/cat/a train/dog/a test/dog/a", files{"1.txt": "0 1 2\n0 1 2\n", "2.txt": "0 1 2\n0 1 2\n", "3.txt": "0 1 2\n0 1 2\n"}),
		"two tables":     pixels(kaggle, files{"train.csv": "id,breed\n7,cat\n8,dog\n", "test.csv": "id,breed\n7,dog\n", "sample_submission.csv": "id,breed\n7,cat\n"}),
		"windows paths":  pixels(kaggle, files{"all.csv": "Label;File\r\ncat;train\\7.png\r\ndog;train\\8.png\r\ndog;test\\7.png\r\n"}),
		"a split column": pixels("i/a i/b i/c i/unlisted", files{"m.csv": "file,split,kind\na.png,train,cat\nb.png,train,dog\nc.png,test,dog\n"}),
		"is_valid 1.0":   pixels("i/a i/b i/c", files{"m.csv": "file,kind,is_valid\na.png,cat,0.0\nb.png,dog,0.0\nc.png,dog,1.0\n"}),
		"is_valid":       pixels("i/a i/b i/c", files{"m.csv": "file,kind,is_valid\na.png,cat,False\nb.png,dog,False\nc.png,dog,True\n"}),
		"is training":    pixels("i/a i/b i/c", files{"m.csv": "file,Is Training,kind\na.png,1,cat\nb.png,1,dog\nc.png,0,dog\n"}),
		"metadata": pixels(kaggle, files{
			"train/metadata.jsonl": `{"file_name":"7.png","label":"cat"} {"file_name":"8.png","label":"dog"}`,
			"test/metadata.jsonl":  `{"file_name":"7.png","label":"dog"}`,
		}),
	} {
		t.Run(name, func(t *testing.T) {
			r := prepared(t, src, Options{})
			require.Equal(t, []string{"[0] cat", "[1] dog"}, samples[byte](t, r, r.Manifest.Train))
			require.Equal(t, []string{"[2] dog"}, samples[byte](t, r, r.Manifest.Test))
		})
	}
	require.Equal(t, "2+2 U8 [n, 1, 1] bus train", prepared(t, pixels("train/bus/a train/train/a test/bus/a test/train/a", nil), Options{}).outline())
}

func TestImagesWithTwoReadingsAreAskedAbout(t *testing.T) {
	for want, src := range map[string]files{
		"could be extra, train, or cat, dog": pixels("train/cat/a train/dog/a extra/cat/a extra/dog/a", nil),
		"could be the folders or the labels": pixels("p1/a p1/b p2/c", files{"t.csv": "id,label\na,cat\nb,dog\nc,cat\n"}),
		"say which column holds the images'": pixels("a b", files{"t.csv": "id,age,kind\na,1,cat\nb,2,dog\n"}),
		`row 4 names the image "c"`:          pixels("a b", files{"t.csv": "id,kind\na,cat\nb,dog\nc,dog\n"}),
		"an image takes one label":           pixels("a b", files{"t.csv": "id,kind\na,cat\nb,dog\nb,cat\n"}),
		"or hold the classes cat, dog":       pixels("train/cat/a train/dog/a unlabeled/a", nil),
		"pets could be a class beside":       pixels("cat/a dog/a pets/cat/a pets/dog/a", nil),
		"images and their masks":             pixels("JPEGImages/a SegmentationClass/a", nil),
		"parts of one download":              pixels("images_01/a images_02/b", nil),
		"convert images to PNG":              {"cat/a.gif": "GIF89a\x00\x00\x01", "README.md": "Cats"},
	} {
		_, err := try(t, src, Options{})
		require.ErrorContains(t, err, want)
	}
}

func TestEveryFormatAndOrientationGivesTheSamePixels(t *testing.T) {
	forms := stored(t, "twins/picture*")
	want := prepared(t, files{"p.png": forms["picture.png"]}, Options{}).Manifest
	for name, data := range forms {
		require.Equal(t, want, prepared(t, files{name: data}, Options{}).Manifest, name)
	}
	twin := files{"cat/a.png": forms["picture.png"], "dog/a.png": forms["picture.png"]}
	require.Equal(t, prepared(t, twin, Options{}).Manifest, prepared(t, stored(t, "named.parquet"), Options{}).Manifest)

	r := prepared(t, stored(t, "lossy.webp"), Options{Width: 1, Height: 1})
	require.InDeltaSlice(t, []byte{250, 20, 10}, tensor[byte](t, r, r.Manifest.Train, "inputs")[0], 3)
}

func TestOneOddImageAmongManyDecidesTheShape(t *testing.T) {
	src, plain := files{}, grey(1)
	for i := range guessFrom + 1 {
		src["a/"+strconv.Itoa(1000+i)+".png"] = plain
	}
	src["a/1001.png"] = inPNG(image.NewRGBA(image.Rect(0, 0, 1, 1))) // the guess passes over it
	r := prepared(t, src, Options{Holdout: 0.1})
	require.Equal(t, "231+26 U8 [n, 1, 1, 3] a", r.outline())
	require.ElementsMatch(t, append(slices.Repeat([]string{"[1 1 1] a"}, guessFrom), "[255 255 255] a"), samples[byte](t, r, r.Manifest.Slices()))
}

// The rows fill more than one run of the shuffler, and more slices than there are drafts.
func TestImagesAreShuffledAsAnArrayOfTheirPixelsIs(t *testing.T) {
	const side, n = 1024, runSize/(1024*1024) + 5
	src, array := files{}, []byte("\x00\x00\x08\x03")
	for _, size := range []uint32{n, side, side} {
		array = binary.BigEndian.AppendUint32(array, size)
	}
	for i := range byte(n) {
		src[string('a'+rune(i))+".png"] = grey(i)
		array = append(array, bytes.Repeat([]byte{i}, side*side)...)
	}
	opts := Options{NoLabel: true, Holdout: 0.2, Seed: 7, Width: side, Height: side}
	require.Equal(t, prepared(t, files{"images.idx": string(array)}, opts).Manifest, prepared(t, src, opts).Manifest)
}

func TestAJPEGsHeaderIsReadAsItsDecoderReadsIt(t *testing.T) {
	bounds := image.Rect(0, 0, 300, 9)
	for _, img := range []image.Image{image.NewGray(bounds), image.NewRGBA(bounds)} {
		var file bytes.Buffer
		require.NoError(t, jpeg.Encode(&file, img, nil))
		const commentLikeAFrame = "\xff\xfe\x00\x0c\xff\xc0\x00\x08\x08\x00\x01\x00\x01\x01"
		for _, before := range []string{"", "\xff\xff", "\xff\xd0", "\xff\x00", "junk", commentLikeAFrame} {
			data := slices.Insert(slices.Clone(file.Bytes()), 2, []byte(before)...)
			want, err := jpeg.DecodeConfig(bytes.NewReader(data))
			require.NoError(t, err)
			got, err := readConfig("JPEG", data)
			require.NoError(t, err)
			require.True(t, want == got, "%q: %v", before, got)
		}
	}
}

func TestQuickColoursEqualTheLibrarys(t *testing.T) {
	rng := rand.NewChaCha8([32]byte{})
	for _, ratio := range []image.YCbCrSubsampleRatio{image.YCbCrSubsampleRatio444, image.YCbCrSubsampleRatio422, image.YCbCrSubsampleRatio420, image.YCbCrSubsampleRatio440} {
		img := image.NewYCbCr(image.Rect(0, 0, 31, 17), ratio)
		for _, plane := range [][]byte{img.Y, img.Cb, img.Cr} {
			_, _ = rng.Read(plane)
		}
		for _, size := range []image.Point{{9, 7}, img.Rect.Size()} {
			quick := make([]byte, size.X*size.Y*3)
			slow := slices.Clone(quick)
			rasterize(quick, size.X, size.Y, img)
			rasterize(slow, size.X, size.Y, struct{ image.RGBA64Image }{img})
			require.Equal(t, slow, quick, ratio)
		}
	}
}
