package prepare

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"image"
	"image/color"
	"image/draw"
	"image/jpeg"
	"image/png"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func inPNG(img image.Image) string {
	var file bytes.Buffer
	_ = png.Encode(&file, img)
	return file.String()
}

func grey(pixels ...byte) string {
	return inPNG(&image.Gray{Pix: pixels, Stride: len(pixels), Rect: image.Rect(0, 0, len(pixels), 1)})
}

func TestFoldersNameTheClassesAndSplits(t *testing.T) {
	r := prepared(t, files{
		"pets/train/dog/1.png": grey(1, 2), "pets/train/cat/more/1.PNG": grey(3, 4), "pets/test/dog/1.png": grey(5, 6),
		"pets/train/dog/.DS_Store": "", "README": "Pets",
	}, Options{})
	require.Equal(t, "inputs U8 [n, 1, 2]", r.Manifest.Tensors[0].String())
	require.Equal(t, []string{"[1 2] dog", "[3 4] cat"}, samples[byte](t, r, r.Manifest.Train))
	require.Equal(t, []string{"[5 6] dog"}, samples[byte](t, r, r.Manifest.Test))

	r = prepared(t, files{"bus/1.png": grey(1), "train/1.png": grey(2)}, Options{})
	require.Equal(t, []string{"[1] bus", "[2] train"}, samples[byte](t, r, r.Manifest.Train))
}

func TestEveryKindOfGreyPNGGivesTheSameRow(t *testing.T) {
	// Go cannot write this kind. Its second pixel is transparent.
	withAlpha, err := base64.StdEncoding.DecodeString("iVBORw0KGgoAAAANSUhEUgAAAAIAAAABCAQAAABeK7cBAAAADUlEQVR4nGPg+s/AAAADKgEKh+PkVQAAAABJRU5ErkJggg==")
	require.NoError(t, err)
	bounds := image.Rect(0, 0, 2, 1)
	r := prepared(t, files{
		"train_test/a/plain.png":   grey(10, 255),
		"train_test/a/palette.png": inPNG(&image.Paletted{Pix: []byte{0, 1}, Stride: 2, Rect: bounds, Palette: color.Palette{color.Gray{10}, color.White}}),
		"train_test/a/deep.png":    inPNG(&image.Gray16{Pix: []byte{10, 10, 255, 255}, Stride: 4, Rect: bounds}),
		"train_test/a/alpha.png":   string(withAlpha),
	}, Options{})
	require.Equal(t, slices.Repeat([]string{"[10 255] a"}, 4), samples[byte](t, r, r.Manifest.Train))
	require.Contains(t, r.notes, "deep.png has 16 bits")
}

func TestMixedImagesBecomeColourOfOneSize(t *testing.T) {
	photo := image.NewRGBA(image.Rect(0, 0, 16, 8))
	draw.Draw(photo, photo.Rect, image.NewUniform(color.RGBA{200, 100, 50, 255}), image.Point{}, draw.Src)
	var file bytes.Buffer
	require.NoError(t, jpeg.Encode(&file, photo, &jpeg.Options{Quality: 100}))
	src := files{"a/1.jpg": file.String(), "b/1.png": grey(10, 30), "c/clear.png": inPNG(image.NewNRGBA(image.Rect(0, 0, 3, 3)))}

	r := prepared(t, src, Options{})
	require.Equal(t, "[64 64 3]", fmt.Sprint(r.Manifest.Tensors[0].Shape))
	require.Contains(t, r.notes, "--resize")

	r = prepared(t, src, Options{Width: 1, Height: 1})
	want := [][]byte{{200, 100, 50}, {20, 20, 20}, {255, 255, 255}}
	labels := tensor[int64](t, r, r.Manifest.Train, "labels")
	for i, row := range tensor[byte](t, r, r.Manifest.Train, "inputs") {
		require.InDeltaSlice(t, want[labels[i][0]], row, 2)
	}
}

func TestBadImageIsNamed(t *testing.T) {
	for want, src := range map[string]files{
		"2.png: it is not a PNG":      {"a/1.png": grey(1), "a/2.png": "GIF89a"},
		"2.png: it is a web page":     {"a/1.png": grey(1), "a/2.png": "<html>"},
		"2.png: it is a damaged":      {"a/1.png": grey(1), "a/2.png": grey(1)[:45]},
		"2.png: it is in no class's ": {"a/1.png": grey(1), "2.png": grey(1)},
	} {
		_, err := try(t, src, Options{})
		require.ErrorContains(t, err, want)
	}
}
