package main

import (
	"math"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

func encodeBF16() {
	function("encodeBF16AVX2", "func(dst []byte, x []float32)")
	dst, x := base("dst"), base("x")
	magnitude, nan, one := splat(0x7FFFFFFF), splat(0x7FC00000), splat(1)
	half := splat(0x7FFF)
	loop(length("x"), 2*lanes, func() {
		var h [2]VecVirtual
		for i := range h {
			v, b, t := YMM(), YMM(), YMM()
			VMOVUPS(at(x, i), v)
			VPAND(v, magnitude, b)
			VPMINUD(b, nan, b)
			VPANDN(v, magnitude, t)
			VPOR(t, b, b)
			VPSRLD(U8(16), b, t)
			VPAND(t, one, t)
			VPADDD(t, b, b)
			VPADDD(half, b, b)
			VPSRLD(U8(16), b, b)
			VPSLLD(U8(16), b, t)
			VSUBPS(t, v, v)
			VMOVUPS(v, at(x, i))
			h[i] = b
		}
		VPACKUSDW(h[1], h[0], h[0])
		VPERMQ(U8(0b11_01_10_00), h[0], h[0])
		VMOVDQU(h[0], at(dst, 0))
		advance(64, x)
		advance(32, dst)
	})
	leave()
}

func decodeBF16() {
	function("decodeBF16AVX2", "func(x []float32, src []byte)")
	x, src := base("x"), base("src")
	loop(length("x"), lanes, func() {
		t := YMM()
		VPMOVZXWD(at(src, 0), t)
		VPSLLD(U8(16), t, t)
		VMOVUPS(t, at(x, 0))
		advance(32, x)
		advance(16, src)
	})
	leave()
}

// A quantizer gives the i-th 32 values of the block as signed bytes.
type quantizer func(i int) VecVirtual

func encodeInts(name string, limit float32, payload int, store func(dst Mem, q quantizer)) {
	function(name, "func(dst []byte, x []float32)")
	dst, x := base("dst"), base("x")
	magnitude, limits, least := splat(0x7FFFFFFF), splat(math.Float32bits(limit)), splat(0x00800000)

	// Packing works within the halves of a register. This undoes its shuffle.
	r, unshuffle := GP64(), YMM()
	MOVQ(U64(0x07_03_06_02_05_01_04_00), r)
	VMOVQ(r, unshuffle.AsX())
	VPMOVZXBD(unshuffle.AsX(), unshuffle)

	loop(length("x"), block, func() {
		// Magnitudes are compared as integers, among which NaN is the largest.
		scale, t := YMM(), YMM()
		VPAND(at(x, 0), magnitude, scale)
		for i := 1; i < block/lanes; i++ {
			VPAND(at(x, i), magnitude, t)
			VPMAXUD(t, scale, scale)
		}
		fold(VPMAXUD, scale)
		VDIVPS(limits, scale, scale)
		VPMAXUD(least, scale, scale)
		VMOVSS(scale.AsX(), at(dst, 0))

		store(Mem{Base: dst, Disp: 4}, func(group int) VecVirtual {
			var q [4]VecVirtual
			for i := range q {
				v, back, where := YMM(), YMM(), at(x, 4*group+i)
				if i%2 == 0 {
					// The first pass over a block would otherwise wait for memory.
					PREFETCHT0(where.Offset(4 * 4 * block))
				}
				q[i] = YMM()
				VMOVUPS(where, v)
				VDIVPS(scale, v, q[i])
				VCVTPS2DQ(q[i], q[i])
				VCVTDQ2PS(q[i], back)
				VMULPS(scale, back, back)
				VSUBPS(back, v, v)
				VMOVUPS(v, where)
			}
			VPACKSSDW(q[1], q[0], q[0])
			VPACKSSDW(q[3], q[2], q[2])
			VPACKSSWB(q[2], q[0], q[0])
			VPERMD(q[0], unshuffle, q[0])
			return q[0]
		})
		advance(4*block, x)
		advance(4+payload, dst)
	})
	leave()
}

func storeInt8(dst Mem, q quantizer) {
	for i := range 8 {
		VMOVDQU(q(i), dst.Offset(32*i))
	}
}

func storeInt4(dst Mem, q quantizer) {
	eights := splat(0x08080808)
	for i := range 4 {
		low, high := q(i), q(i+4)
		VPADDB(eights, low, low)
		VPADDB(eights, high, high)
		VPSLLW(U8(4), high, high)
		VPOR(high, low, low)
		VMOVDQU(low, dst.Offset(32*i))
	}
}

func storeScaled(q, scale VecVirtual, dst Mem) {
	VCVTDQ2PS(q, q)
	VMULPS(scale, q, q)
	VMOVUPS(q, dst)
}

func decodeInt8() {
	function("decodeInt8AVX2", "func(x []float32, src []byte)")
	x, src := base("x"), base("src")
	loop(length("x"), block, func() {
		scale := YMM()
		VBROADCASTSS(at(src, 0), scale)
		for i := range block / lanes {
			q := YMM()
			VPMOVSXBD(Mem{Base: src, Disp: 4 + lanes*i}, q)
			storeScaled(q, scale, at(x, i))
		}
		advance(4*block, x)
		advance(4+block, src)
	})
	leave()
}

func decodeInt4() {
	const half = block / lanes / 2
	function("decodeInt4AVX2", "func(x []float32, src []byte)")
	x, src := base("x"), base("src")
	nibble, eight := splat(15), splat(8)
	loop(length("x"), block, func() {
		scale := YMM()
		VBROADCASTSS(at(src, 0), scale)
		for i := range half {
			low, high := YMM(), YMM()
			VPMOVZXBD(Mem{Base: src, Disp: 4 + lanes*i}, low)
			VPSRLD(U8(4), low, high)
			VPAND(nibble, low, low)
			VPSUBD(eight, low, low)
			VPSUBD(eight, high, high)
			storeScaled(low, scale, at(x, i))
			storeScaled(high, scale, at(x, half+i))
		}
		advance(4*block, x)
		advance(4+block/2, src)
	})
	leave()
}

// largest builds a threshold bit by bit, until exactly k keys reach it.
func largest() {
	TEXT("largestAVX2", 0, "func(x *[256]float32, k int) (chosen [4]uint64)") // its frame needs the stack check
	Pragma("noescape")
	x, k := Load(Param("x"), GP64()), Load(Param("k"), GP64())

	// The keys go on the stack, aligned so that no load crosses a cache line.
	keys := GP64()
	LEAQ(AllocLocal(4*block+32).Offset(31), keys)
	ANDQ(I8(-32), keys)
	magnitude, step, tails, r := splat(0x7FFFFF00), splat(lanes), YMM(), GP64()
	MOVQ(U64(0xF8_F9_FA_FB_FC_FD_FE_FF), r)
	VMOVQ(r, tails.AsX())
	VPMOVZXBD(tails.AsX(), tails)
	for i := range block / lanes {
		key := YMM()
		VPAND(at(x, i), magnitude, key)
		VPOR(tails, key, key)
		VMOVDQU(key, at(keys, i))
		VPSUBD(step, tails, tails)
	}

	threshold, bit, guess, count, guesses := GP32(), GP32(), GP32(), GP32(), YMM()
	XORL(threshold, threshold)
	MOVL(U32(1<<30), bit)
	Label("guess")
	MOVL(threshold, guess)
	ORL(bit, guess)
	VMOVD(guess, guesses.AsX())
	VPBROADCASTD(guesses.AsX(), guesses)
	var below [4]VecVirtual // minus the number of keys below the guess
	for i := range block / lanes {
		t := YMM()
		VPCMPGTD(at(keys, i), guesses, t)
		if i < len(below) {
			below[i] = t
		} else {
			VPADDD(t, below[i%4], below[i%4])
		}
	}
	for _, t := range below[1:] {
		VPADDD(t, below[0], below[0])
	}
	fold(VPADDD, below[0])
	VMOVD(below[0].AsX(), count)
	ADDL(U32(block), count)
	SHRL(U8(1), bit)
	CMPL(count, k.(GPVirtual).As32())
	CMOVLGT(guess, threshold)
	JNE(LabelRef("guess"))

	for word := range 4 {
		mask := GP64()
		XORQ(mask, mask)
		for i := range 8 {
			t, bits := YMM(), GP64()
			VPCMPGTD(at(keys, 8*word+i), guesses, t)
			VMOVMSKPS(t, bits.As32())
			SHLQ(U8(lanes*i), bits)
			ORQ(bits, mask)
		}
		NOTQ(mask)
		Store(mask, ReturnIndex(0).Index(word))
	}
	leave()
}

// fold combines the lanes of v with op, and leaves the result in each.
func fold(op func(...Op), v VecVirtual) {
	t := YMM()
	VPERM2I128(U8(1), v, v, t)
	op(t, v, v)
	for _, swap := range []U8{0b01_00_11_10, 0b10_11_00_01} {
		VPSHUFD(swap, v, t)
		op(t, v, v)
	}
}
