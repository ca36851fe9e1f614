// Command gen writes the AVX2 twins of putYCbCr.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

func main() {
	ConstraintExpr("!purego")
	factors := table("factors", 0x10101, 128, 91881, 22554, 46802, 116130)
	// Each half of a register holds four reds, four greens and four blues. These
	// sort its bytes into pixels, and then close the gap between the halves.
	interleave := table("interleave", 0x01080400, 0x06020905, 0x0b07030a, 0)
	join := table("join", 0, 1, 2, 4, 5, 6, 0, 0)

	put("putFullAVX2", 8, factors, interleave, join)
	put("putHalvedAVX2", 4, factors, interleave, join)
	Generate()
}

func table(name string, values ...U32) Mem {
	m := GLOBL(name, RODATA|NOPTR)
	for i, v := range values {
		DATA(4*i, v)
	}
	return m
}

// put converts eight pixels in each turn, which take so many samples of each colour.
func put(name string, samples U8, factors, interleave, join Mem) {
	TEXT(name, NOSPLIT, "func(row, luma, blue, red []byte)")
	Pragma("noescape")
	base := func(name string) Mem { return Mem{Base: Load(Param(name).Base(), GP64())} }
	row, luma, blue, red, left := base("row"), base("luma"), base("blue"), base("red"), Load(Param("luma").Len(), GP64())
	var k [6]VecVirtual
	for i := range k {
		k[i] = YMM()
		VPBROADCASTD(factors.Offset(4*i), k[i])
	}
	widen, zero, redToR, blueToG, redToG, blueToB := k[0], k[1], k[2], k[3], k[4], k[5]
	byPixel, joined := YMM(), YMM()
	VBROADCASTI128(interleave, byPixel)
	VMOVDQU(join, joined)

	chroma := func(from Mem) VecVirtual {
		c := YMM()
		if samples == 8 {
			VPMOVZXBD(from, c)
		} else {
			VMOVD(from, c.AsX())
			VPUNPCKLBW(c.AsX(), c.AsX(), c.AsX())
			VPMOVZXBD(c.AsX(), c)
		}
		VPSUBD(zero, c, c)
		ADDQ(samples, from.Base)
		return c
	}
	Label("loop")
	y, cb, cr, r, g, b := YMM(), chroma(blue), chroma(red), YMM(), YMM(), YMM()
	VPMOVZXBD(luma, y)
	VPMULLD(widen, y, y)
	VPMULLD(redToR, cr, r)
	VPMULLD(blueToB, cb, b)
	VPMULLD(blueToG, cb, cb)
	VPMULLD(redToG, cr, cr)
	VPADDD(y, r, r)
	VPADDD(y, b, b)
	VPSUBD(cb, y, g)
	VPSUBD(cr, g, g)
	for _, channel := range []VecVirtual{r, g, b} {
		VPSRAD(U8(16), channel, channel)
	}
	VPACKSSDW(g, r, r)
	VPACKSSDW(b, b, b)
	VPACKUSWB(b, r, r) // which clamps
	VPSHUFB(byPixel, r, r)
	VPERMD(r, joined, r)
	VMOVDQU(r.AsX(), row)
	VEXTRACTI128(U8(1), r, r.AsX())
	VMOVQ(r.AsX(), row.Offset(16))
	ADDQ(U8(24), row.Base)
	ADDQ(U8(8), luma.Base)
	SUBQ(U8(8), left)
	JG(LabelRef("loop"))
	VZEROUPPER()
	RET()
}
