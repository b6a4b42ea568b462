C     The pendulum of tests/guide_problems.py. Standard input has ifail,
C     nrw, niw, nlw, info and rw(1..5).
      PROGRAM SWING
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      PARAMETER (N = 4, MRW = 9000, MIW = 400, MLW = 50)
      DIMENSION U(2, N), UL(2, N), UU(2, N), T(N), TL(N), TU(N)
      DIMENSION P(2), PL(2), PU(2), ISTA(3), INFO(16)
      DIMENSION RW(MRW), IW(MIW), RW2(MRW), IW2(MIW), RPAR(1), IPAR(2)
      LOGICAL LW(MLW)
      DATA U, UL, UU /8*0.1D0, 8*-3D0, 8*3D0/
      DATA T, TL, TU /N*0.5D0, N*0.1D0, N*2D0/
      DATA P, PL, PU /0.8D0, 0.3D0, 2*-2D0, 2*2D0/
      DATA ISTA, RPAR, IPAR /3*1, 0.5D0, 2*0/
      DATA RW, IW /MRW*-7D0, MIW*-7/
      READ (*, *) IFAIL, NRW, NIW, NLW, INFO, (RW(I), I = 1, 5)
      CALL DYN0(2, 2, 2, 2, 2, N, 2, 1, UL, U, UU, PL, P, PU, TL, T, TU,
     &          ISTA, RW, NRW, IW, NIW, LW, NLW, RPAR, IPAR, IFAIL,
     &          INFO)
      WRITE (*, 100) 'ifail', DBLE(IFAIL)
      WRITE (*, 100) 'sizes', DBLE(NRW), DBLE(NIW), DBLE(NLW)
      WRITE (*, 100) 'unknowns', T, U, P
      WRITE (*, 100) 'beyond', RW(MAX(NRW, 5) + 1), DBLE(IW(NIW + 1))
      IF (IW(1) .GT. 0) WRITE (*, 100) 'J', (RW(IW(54) + I), I = 0, 2)
C     Only the workspace may matter to trawri: give it a copy, after
C     another call has used the original.
      DO 10 I = 1, MRW
         RW2(I) = RW(I)
         IF (I .LE. MIW) IW2(I) = IW(I)
   10 CONTINUE
      IFAIL = -1
      INFO(3) = -1
      U(1, 1) = 2
      IF (IW(1) .GT. 0) CALL DYNO(2, 2, 2, 2, 2, N, 2, 1, UL, U, UU,
     &   PL, P, PU, TL, T, TU, ISTA, RW, NRW, IW, NIW, LW, NLW,
     &   RPAR, IPAR, IFAIL, INFO)
      CALL TRAWRI(RW2, IW2, RPAR, IPAR)
      WRITE (*, 100) 'dirty', DBLE(IPAR(1))
      WRITE (*, 100) 'derivatives', DBLE(IPAR(2))
  100 FORMAT ('=', A, 20ES25.16E3)
      END
