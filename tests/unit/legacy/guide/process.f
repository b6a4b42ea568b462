C     IPAR(1) counts the entries that did not arrive zeroed, and IPAR(2)
C     the requests for derivatives.
      SUBROUTINE PROCESS(T, X, NSTA, U, NCONT, NMCONT, P, NPAR, NMPAR,
     &                   F, NF, DF, ND1, ND2, IPAR, RPAR, IFLAG, IOUT)
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      DIMENSION X(*), U(NMCONT), P(NMPAR), F(NF), DF(ND1, ND2)
      DIMENSION IPAR(*), RPAR(*)
      CALL DIRTY(F, NF, IPAR)
      CALL DIRTY(DF, ND1*ND2, IPAR)
      IF (IFLAG .GT. 0 .OR. IFLAG .EQ. -2) IPAR(2) = IPAR(2) + 1
      GO TO (10, 20, 30, 40, 50, 60, 70), IFLAG + 4
   10 WRITE (IOUT, '(A, 8ES25.16E3)') '=line', T, (X(I), I = 1, 5), U
      RETURN
   20 DF(1, 2) = 0.2D0
      DF(2, 1) = P(2)
      DF(2, 2) = P(1)
      RETURN
   30 F(1) = 1 + 0.2D0*P(2)
      F(2) = P(1)*P(2)
      RETURN
   40 F(1) = X(2) + 0.3D0*T*U(2)
      F(2) = U(1) - P(1)*SIN(X(1)) - RPAR(1)*X(2)
C     Old programs use their arguments as scratch space.
      X(1) = 99
      U(1) = 99
      P(1) = 99
      RETURN
   50 DF(1, 2) = 1
      DF(2, 1) = -P(1)*COS(X(1))
      DF(2, 2) = -RPAR(1)
      RETURN
   60 DF(1, 2) = 0.3D0*T
      DF(2, 1) = 1
      RETURN
   70 DF(2, 1) = -SIN(X(1))
      END

      SUBROUTINE DIRTY(A, N, IPAR)
      DOUBLE PRECISION A(N)
      INTEGER IPAR(*)
      DO 10 I = 1, N
   10 IF (A(I) .NE. 0) IPAR(1) = IPAR(1) + 1
      END
