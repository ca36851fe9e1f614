package prepare

import (
	"image"
	"image/color"
)

// A pixel has 16 bits a channel, or is a sum of such.
type pixel struct{ r, g, b uint64 }

// rasterize fills row with img on a white ground. Each pixel is the mean of
// those that it covers.
func rasterize(row []byte, width, height int, img image.Image) {
	bounds, channels := img.Bounds(), len(row)/(width*height)
	if photo, shift, ok := asPhoto(img); ok && channels == 3 && bounds.Size() == image.Pt(width, height) {
		for y := range height {
			chroma := photo.COffset(0, bounds.Min.Y+y)
			putYCbCr(row[3*y*width:], photo.Y[photo.YOffset(0, bounds.Min.Y+y):][:width], photo.Cb[chroma:], photo.Cr[chroma:], shift)
		}
		return
	}
	span := func(i, n, size int) (from, to int) { return i * size / n, max((i+1)*size/n, i*size/n+1) }
	spans := make([][2]int, width)
	for x := range spans {
		spans[x][0], spans[x][1] = span(x, width, bounds.Dx())
	}
	columns := make([]pixel, bounds.Dx())
	for y := range height {
		clear(columns)
		top, bottom := span(y, height, bounds.Dy())
		for line := top; line < bottom; line++ {
			addLine(columns, img, bounds.Min.Y+line)
		}
		for _, s := range spans {
			var sum pixel
			for _, c := range columns[s[0]:s[1]] {
				sum = pixel{sum.r + c.r, sum.g + c.g, sum.b + c.b}
			}
			if n := uint64((bottom - top) * (s[1] - s[0])); n > 1 {
				sum = pixel{sum.r / n, sum.g / n, sum.b / n}
			}
			if row[0] = byte(sum.r >> 8); channels == 3 {
				row[1], row[2] = byte(sum.g>>8), byte(sum.b>>8)
			}
			row = row[channels:]
		}
	}
}

// addLine adds a line of the image to the sums of its columns.
func addLine(columns []pixel, img image.Image, y int) {
	left := img.Bounds().Min.X
	if photo, shift, ok := asPhoto(img); ok {
		chroma := photo.COffset(0, y)
		addYCbCr(columns, photo.Y[photo.YOffset(0, y):], photo.Cb[chroma:], photo.Cr[chroma:], shift)
		return
	}
	src := img.(image.RGBA64Image) // every type that the decoders return is one
	for x := range columns {
		columns[x].add(src.RGBA64At(left+x, y))
	}
}

func (p *pixel) add(c color.RGBA64) {
	ground := 0xffff - uint64(c.A)
	p.r, p.g, p.b = p.r+uint64(c.R)+ground, p.g+uint64(c.G)+ground, p.b+uint64(c.B)+ground
}
