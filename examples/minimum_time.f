C     Move the system y'' + 2 y' + y = u from rest at 0 to rest at 1
C     as fast as possible, with u between -0.5 and 1.5.
C
C         dynowrap build minimum_time.f -o prog && ./prog
C
      PROGRAM FASTST
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      PARAMETER (N = 3, NRW = 60000, NIW = 400, NLW = 50)
      DIMENSION U(N), ULOW(N), UHIGH(N), DT(N), DTLOW(N), DTHIGH(N)
      DIMENSION P(1), RW(NRW), IW(NIW), GOAL(1), IPAR(1)
      DIMENSION ISTA(3), INFO(16)
      LOGICAL LW(NLW)
      DATA U, ULOW, UHIGH /N*1D0, N*-0.5D0, N*1.5D0/
      DATA DT, DTLOW, DTHIGH /N*1D0, N*0.01D0, N*10D0/
      DATA RW, P, GOAL, IPAR /NRW*0D0, 0D0, 1D0, 0/
C     The cost does not depend on the states; both constraints do.
      DATA ISTA /0, 1, 1/
C     INFO(7) = 3 frees the lengths as well as the controls.
      DATA INFO /6*0, 3, 9*0/

      IFAIL = 0
      CALL DYNO(2, 1, 1, 0, 1, N, 2, 2, ULOW, U, UHIGH, P, P, P,
     &          DTLOW, DT, DTHIGH, ISTA, RW, NRW, IW, NIW, LW, NLW,
     &          GOAL, IPAR, IFAIL, INFO)
      IF (IFAIL .NE. 0) STOP 1
      CALL TRAWRI(RW, IW, GOAL, IPAR)
      WRITE (*, '(A, F8.4)') 'Minimum time:', DT(1) + DT(2) + DT(3)
      END

C     Outputs arrive zeroed, so the start at rest needs no code.
      SUBROUTINE PROCESS(T, X, NSTA, U, NCONT, NMCONT, P, NPAR, NMPAR,
     &                   F, NF, DF, ND1, ND2, IPAR, RPAR, IFLAG, IOUT)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(*), U(*), P(*), F(NF), DF(ND1, ND2), IPAR(*), RPAR(*)
      IF (IFLAG .EQ. -3) THEN
         WRITE (IOUT, '(4F12.6)') T, X(1), X(2), U(1)
      ELSE IF (IFLAG .EQ. 0) THEN
         F(1) = X(2)
         F(2) = U(1) - X(1) - 2*X(2)
      ELSE IF (IFLAG .EQ. 1) THEN
         DF(2, 1) = -1
         DF(1, 2) = 1
         DF(2, 2) = -2
      ELSE IF (IFLAG .EQ. 2) THEN
         DF(2, 1) = 1
      END IF
      END

C     This problem has no integrals.
      SUBROUTINE COSTI(T, X, U, P, NTIME, NSTA, NCONT, NMCONT, NPAR,
     &                 NMPAR, NCST, NCSTE, IPAR, RPAR, IFLAG, IXUPT,
     &                 NTI, F, NF)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(*), U(*), P(*), IPAR(*), RPAR(*), F(NF)
      END

      SUBROUTINE COSTNI(DT, X, U, P, NTIME, NSTA, NCONT, NMCONT, NPAR,
     &                  NMPAR, NCST, NCSTE, IPAR, GOAL, IFLAG,
     &                  G, N1, N2, N3)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION DT(NTIME), X(NSTA, NTIME), U(NMCONT, NTIME), P(*)
      DIMENSION IPAR(*), GOAL(*), G(N1, N2, N3)
      DO 10 J = 1, NTIME
         IF (IFLAG .EQ. 0) G(1, 1, 1) = G(1, 1, 1) + DT(J)
         IF (IFLAG .EQ. 4) G(J, 1, 1) = 1
   10 CONTINUE
      DO 20 I = 1, NSTA
         IF (IFLAG .EQ. 0) G(I + 1, 1, 1) = X(I, NTIME)
         IF (IFLAG .EQ. 1) G(I, NTIME, I + 1) = 1
   20 CONTINUE
      IF (IFLAG .EQ. 0) G(2, 1, 1) = G(2, 1, 1) - GOAL(1)
      END
