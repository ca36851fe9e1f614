package prepare

import "image"

//go:generate go run -C gen . -out ../avx2_amd64.s -stubs ../avx2_amd64.go -pkg prepare

// asPhoto takes an image of the usual JPEG's kind. shift says how many pixels of a
// line share a colour, as a power of two.
func asPhoto(img image.Image) (photo *image.YCbCr, shift uint, ok bool) {
	if photo, ok = img.(*image.YCbCr); ok && photo.Rect.Min.X == 0 {
		switch photo.SubsampleRatio {
		case image.YCbCrSubsampleRatio444, image.YCbCrSubsampleRatio440:
			return photo, 0, true
		case image.YCbCrSubsampleRatio422, image.YCbCrSubsampleRatio420:
			return photo, 1, true
		}
	}
	return nil, 0, false
}

// toRGB is the arithmetic of color.YCbCr.RGBA, before clamping. Unlike that it is
// inlined: a call for each pixel would cost a JPEG as much again as decoding it.
func toRGB(luma, blue, red byte) (r, g, b int32) {
	y, cb, cr := int32(luma)*0x10101, int32(blue)-128, int32(red)-128
	return y + 91881*cr, y - 22554*cb - 46802*cr, y + 116130*cb
}

func clamp(v int32) uint64 {
	if uint32(v)>>24 == 0 {
		return uint64(v >> 8)
	}
	return uint64(^(v >> 31) & 0xffff)
}

func addYCbCr(columns []pixel, luma, blue, red []byte, shift uint) {
	for x, v := range luma[:len(columns)] {
		r, g, b := toRGB(v, blue[x>>(shift&1)], red[x>>(shift&1)])
		c := &columns[x]
		c.r, c.g, c.b = c.r+clamp(r), c.g+clamp(g), c.b+clamp(b)
	}
}

// putYCbCr is for a line that keeps its size, and so needs no sums.
func putYCbCr(row, luma, blue, red []byte, shift uint) {
	for x := putVectors(row, luma, blue, red, shift); x < len(luma); x++ {
		r, g, b := toRGB(luma[x], blue[x>>(shift&1)], red[x>>(shift&1)])
		to := (*[3]byte)(row[3*x:])
		to[0], to[1], to[2] = byte(clamp(r)>>8), byte(clamp(g)>>8), byte(clamp(b)>>8)
	}
}
