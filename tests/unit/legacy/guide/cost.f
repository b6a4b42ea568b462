      SUBROUTINE COSTI(T, X, U, P, NTIME, NSTA, NCONT, NMCONT, NPAR,
     &                 NMPAR, NCST, NCSTE, IPAR, RPAR, IFLAG, IXUPT,
     &                 NTI, F, NF)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(NSTA), U(NMCONT), P(NMPAR), IPAR(*), RPAR(*), F(NF)
      CALL DIRTY(F, NF, IPAR)
      IF (IFLAG .EQ. -1) THEN
         F(1) = X(1)**2 + 0.1D0*NTI*U(1)**2 + U(2)**2 + (P(1) - 1)**2
         F(3) = 0.15D0 - X(2)**2
         RETURN
      END IF
      IPAR(2) = IPAR(2) + 1
      IF (IFLAG .EQ. 2 .AND. IXUPT .EQ. 1) F(2) = -2*X(2)
      IF (IFLAG .NE. 0) RETURN
      IF (IXUPT .EQ. 1) F(1) = 2*X(1)
      IF (IXUPT .EQ. 2) F(1) = 0.2D0*NTI*U(1)
      IF (IXUPT .EQ. 2) F(2) = 2*U(2)
      IF (IXUPT .EQ. 3) F(1) = 2*(P(1) - 1)
      END

      SUBROUTINE COSTNI(TI, XI, UI, P, NTIME, NSTA, NCONT, NMCONT, NPAR,
     &                  NMPAR, NCST, NCSTE, IPAR, RPAR, IFLAG,
     &                  G, N1, N2, N3)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION TI(NTIME), XI(NSTA, NTIME), UI(NMCONT, NTIME), P(NMPAR)
      DIMENSION IPAR(*), RPAR(*), G(N1, N2, N3)
      CALL DIRTY(G, N1*N2*N3, IPAR)
      IF (IFLAG .NE. 0) IPAR(2) = IPAR(2) + 1
      IF (IFLAG .EQ. 0) THEN
         G(1, 1, 1) = P(2)**2 + 0.1D0*UI(1, 3)*XI(2, 2)
         G(2, 1, 1) = XI(1, NTIME) - 0.2D0
      ELSE IF (IFLAG .EQ. 1) THEN
         G(2, 2, 1) = 0.1D0*UI(1, 3)
         G(1, NTIME, 2) = 1
      ELSE IF (IFLAG .EQ. 2) THEN
         G(1, 3, 1) = 0.1D0*XI(2, 2)
      ELSE IF (IFLAG .EQ. 3) THEN
         G(2, 1, 1) = 2*P(2)
      END IF
      DO 10 J = 1, NTIME
         IF (IFLAG .EQ. 0) G(1, 1, 1) = G(1, 1, 1) + (TI(J) - 0.5D0)**2
         IF (IFLAG .EQ. 4) G(J, 1, 1) = 2*(TI(J) - 0.5D0)
   10 CONTINUE
      END
