package prepare

import (
	"bytes"
	"encoding/binary"
	"image"
)

// EXIF numbers the eight ways in which a camera may have stored a picture.
const (
	upright       = 1
	firstSideways = 5 // from here on, rows are stored as columns
)

// orientationOf takes an image with no EXIF data, or unsound data, as upright.
func orientationOf(kind string, data []byte) int {
	const orientationTag, entrySize = 0x0112, 12
	tiff := bytes.TrimPrefix(findEXIF(kind, data), []byte("Exif\x00\x00"))
	if len(tiff) < 8 {
		return upright
	}
	var order binary.ByteOrder = binary.BigEndian
	if tiff[0] == 'I' {
		order = binary.LittleEndian
	}
	entries := skip(tiff, int64(order.Uint32(tiff[4:])))
	if len(entries) < 2 {
		return upright
	}
	for n, entries := order.Uint16(entries), entries[2:]; n > 0 && len(entries) >= entrySize; n, entries = n-1, entries[entrySize:] {
		if v := int(order.Uint16(entries[8:])); order.Uint16(entries) == orientationTag && v >= 1 && v <= 8 {
			return v
		}
	}
	return upright
}

func skip(data []byte, n int64) []byte { return data[min(n, int64(len(data))):] }

// findEXIF returns the data from where the EXIF block starts, if there is one.
func findEXIF(kind string, data []byte) []byte {
	switch kind {
	case "JPEG":
		for marker, rest := range jpegSegments(data) {
			if marker == markerEXIF && bytes.HasPrefix(rest, []byte("Exif\x00")) {
				return rest
			}
		}
	case "PNG":
		for data = skip(data, 8); len(data) > 8; data = skip(data, 12+int64(binary.BigEndian.Uint32(data))) {
			if string(data[4:8]) == "eXIf" {
				return data[8:]
			}
		}
	case "WebP":
		for data = data[12:]; len(data) > 8; data = skip(data, 8+(int64(binary.LittleEndian.Uint32(data[4:]))+1)&^1) {
			if string(data[:4]) == "EXIF" {
				return data[8:]
			}
		}
	}
	return nil
}

// turn copies pixels that were stored at this size and orientation, upright.
func turn(dst, stored []byte, size image.Point, orientation int) {
	channels := len(stored) / (size.X * size.Y)
	mirrorX := orientation == 2 || orientation == 3 || orientation == 7 || orientation == 8
	mirrorY := orientation == 3 || orientation == 4 || orientation == 6 || orientation == 7
	for i := range size.X * size.Y {
		x, y := i%size.X, i/size.X
		if orientation >= firstSideways {
			x, y = i/size.Y, i%size.Y
		}
		if mirrorX {
			x = size.X - 1 - x
		}
		if mirrorY {
			y = size.Y - 1 - y
		}
		copy(dst[i*channels:][:channels], stored[(y*size.X+x)*channels:])
	}
}
