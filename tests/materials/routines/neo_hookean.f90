! The energy of NeoHookean, from the deformation gradient. PROPS: E, nu.
subroutine umat(stress, statev, ddsdde, sse, spd, scd, rpl, ddsddt, drplde, drpldt, stran, dstran, &
        time, dtime, temp, dtemp, predef, dpred, cmname, ndi, nshr, ntens, nstatv, props, nprops, &
        coords, drot, pnewdt, celent, dfgrd0, dfgrd1, noel, npt, layer, kspt, jstep, kinc)
    include 'aba_param.inc'
    character(80) cmname
    dimension stress(6), ddsdde(6, 6), props(nprops), dfgrd1(3, 3), b(3, 3), one(3, 3), bv(6), ps(3)
    integer, parameter :: row(6) = [1, 2, 3, 1, 1, 2], column(6) = [1, 2, 3, 2, 3, 3]

    shear = props(1) / (2 * (1 + props(2)))
    elam = 2 * shear * props(2) / (1 - 2 * props(2))
    one = reshape([1, 0, 0, 0, 1, 0, 0, 0, 1], [3, 3])
    b = matmul(dfgrd1, transpose(dfgrd1))
    bv = [(b(row(m), column(m)), m = 1, 6)]
    call sprinc(bv, ps, 1, ndi, nshr)
    det = product(ps)
    sse = shear / 2 * (sum(ps) - 3 - log(det)) + elam / 4 * (det - 1 - log(det))
    do m = 1, 6
        i = row(m); j = column(m)
        stress(m) = (shear * b(i, j) + (elam / 2 * (det - 1) - shear) * one(i, j)) / sqrt(det)
        do n = 1, 6
            k = row(n); l = column(n)
            pairs = one(i, k) * b(j, l) + one(i, l) * b(j, k) + b(i, k) * one(j, l) + b(i, l) * one(j, k)
            ddsdde(m, n) = (shear / 2 * pairs + elam * det * one(i, j) * one(k, l)) / sqrt(det)
        end do
    end do
end
