C     Von Mises plasticity with linear isotropic and kinematic hardening,
C     by radial return, in rate form.
C     PROPS: E, nu, yield stress, isotropic modulus, kinematic modulus.
C     STATEV: the accumulated plastic strain, then the back stress.
      SUBROUTINE UMAT(STRESS, STATEV, DDSDDE, SSE, SPD, SCD, RPL,
     & DDSDDT, DRPLDE, DRPLDT, STRAN, DSTRAN, TIME, DTIME, TEMP, DTEMP,
     & PREDEF, DPRED, CMNAME, NDI, NSHR, NTENS, NSTATV, PROPS, NPROPS,
     & COORDS, DROT, PNEWDT, CELENT, DFGRD0, DFGRD1, NOEL, NPT, LAYER,
     & KSPT, JSTEP, KINC)
      INCLUDE 'ABA_PARAM.INC'
      CHARACTER*80 CMNAME
      DIMENSION STRESS(6), STATEV(NSTATV), DDSDDE(6, 6), DSTRAN(6),
     & PROPS(NPROPS), DROT(3, 3), JSTEP(4), BACK(6), XI(6)

      G = PROPS(1) / (2 * (1 + PROPS(2)))
      BULK = PROPS(1) / (3 * (1 - 2 * PROPS(2)))
      VOLUME = SUM(DSTRAN(1:3))
      BACK = STATEV(2:7)
      IF (JSTEP(3) .EQ. 1) CALL ROTSIG(STATEV(2), DROT, BACK, 1, 3, 3)
      STRESS(1:3) = STRESS(1:3) + 2 * G * DSTRAN(1:3)
     & + (BULK - 2 * G / 3) * VOLUME
      STRESS(4:6) = STRESS(4:6) + G * DSTRAN(4:6)
      XI = STRESS - BACK
      CALL SINV(XI, PMEAN, Q, NDI, NSHR)
      XI(1:3) = XI(1:3) - PMEAN

      FLOW = PROPS(3) + PROPS(4) * STATEV(1)
      SHEAR = G
      IF (Q .GT. FLOW * (1 + 1D-12)) THEN
        SLOPE = 3 * G + PROPS(4) + PROPS(5)
        STEP = (Q - FLOW) / SLOPE
        XI = XI * (1 / Q)
        STRESS = STRESS - 3 * G * STEP * XI
        BACK = BACK + PROPS(5) * STEP * XI
        STATEV(1) = STATEV(1) + STEP
        SHEAR = G * (1 - 3 * G * STEP / Q)
        ALONG = 9 * G * G * (STEP / Q - 1 / SLOPE)
        DO J = 1, 6
          DDSDDE(:, J) = ALONG * XI(J) * XI
        END DO
      END IF
      STATEV(2:7) = BACK
      DO I = 1, 3
        DDSDDE(1:3, I) = DDSDDE(1:3, I) + (BULK - 2 * SHEAR / 3)
        DDSDDE(I, I) = DDSDDE(I, I) + 2 * SHEAR
        DDSDDE(I + 3, I + 3) = DDSDDE(I + 3, I + 3) + SHEAR
      END DO
C     With NLGEOM, the tangent is that of J times the stress, over J.
      IF (JSTEP(3) .EQ. 1) THEN
        DO J = 1, 3
          DDSDDE(:, J) = DDSDDE(:, J) + STRESS
        END DO
      END IF
      END
