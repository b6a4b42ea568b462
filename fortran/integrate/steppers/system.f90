!> The equations that the steppers integrate, with the linear algebra of their Newton iterations.
module dynowrap_system
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_linear_algebra, only: lu_factor, lu_solve
   use dynowrap_status, only: status_ok, status_bad_argument, status_not_finite, status_too_large
   implicit none (type, external)
   private

   integer, parameter, public :: largest_block = 10000  !! The Newton matrix is dense.

   !> M y' = f(t, y), where M is diagonal: 1 for a differential equation and 0 for an algebraic one.
   !>
   !> y is `copies` blocks of `block` entries (a state and its sensitivities, or many adjoints), then any number of
   !> quadratures. All blocks share one block-by-block Jacobian and its factors; coupling between blocks, and into
   !> the quadratures, is left to the iteration. Extensions supply `rhs` and call `set_shape`; most also override
   !> `jacobian`. For another structure, override `linearise`, `factorise` and `solve` together.
   type, abstract, public :: system_t
      integer :: n = 0, block = 0, copies = 0
      integer :: algebraic = 0                    !! The last so many equations of each block.
      logical :: fully_implicit = .false.         !! Set by `implicit_system_t`.
      logical :: keeps_jacobian = .true.          !! If not, each `factorise` needs a `linearise` just before it.
      logical, allocatable :: differential(:)     !! (n) The diagonal of M.
      integer :: difference_evaluations = 0       !! Spent on Jacobians.
      real(wp), allocatable :: by_state(:, :)     !! The kept Jacobian of the first block.
      real(wp), allocatable :: factors(:, :), row_scale(:)
      real(wp), allocatable :: steps(:)           !! (block) Difference steps that suit the present point.
      integer, allocatable :: pivots(:)
   contains
      procedure(rhs_interface), deferred :: rhs
      procedure :: jacobian
      procedure :: newton_residual
      procedure :: linearise
      procedure :: factorise
      procedure :: solve
      procedure :: jacobian_size
      procedure, non_overridable :: set_shape, reserve_matrices, factorise_scaled, difference_jacobian, rounding_noise
   end type system_t

   abstract interface
      !> Ends with `status_ok`, `status_not_finite` (the step is shortened), or any other status (the step ends).
      !> The steppers test f for NaN themselves.
      recursive subroutine rhs_interface(self, t, y, f, status)
         import :: system_t, wp
         implicit none (type, external)
         class(system_t), intent(inout) :: self
         real(wp), intent(in) :: t
         real(wp), contiguous, intent(in) :: y(:)
         real(wp), contiguous, intent(out) :: f(:)
         integer, intent(out) :: status
      end subroutine rhs_interface
   end interface
contains
   !> n = block*copies + quadratures. It may be called again; a stepper must then be prepared again.
   subroutine set_shape(self, block, status, algebraic, copies, quadratures)
      class(system_t), intent(inout) :: self
      integer, intent(in) :: block
      integer, intent(out) :: status
      integer, intent(in), optional :: algebraic, copies, quadratures  !! By default 0, 1 and 0.
      integer :: extra, k

      self%block = block
      self%algebraic = 0
      self%copies = 1
      extra = 0
      if (present(algebraic)) self%algebraic = algebraic
      if (present(copies)) self%copies = copies
      if (present(quadratures)) extra = quadratures
      status = status_bad_argument
      if (min(block - self%algebraic, self%algebraic, self%copies, extra) < 0) return
      status = status_too_large
      if (real(block, wp)*self%copies + extra > 0.05_wp*huge(k)) return
      self%n = block*self%copies + extra
      if (allocated(self%differential)) deallocate (self%differential)
      allocate (self%differential(self%n), source=.true., stat=k)
      if (k /= 0) return
      do k = 1, self%copies
         self%differential(k*block - self%algebraic + 1:k*block) = .false.
      end do
      status = status_ok
   end subroutine set_shape

   !> The matrices come with the first Jacobian, so a non-stiff integration never pays for them.
   subroutine reserve_matrices(self, status)
      class(system_t), intent(inout) :: self
      integer, intent(out) :: status

      status = status_ok
      if (allocated(self%pivots)) then
         if (size(self%pivots) == self%block) return
         deallocate (self%pivots)
      end if
      if (allocated(self%by_state)) deallocate (self%by_state)
      if (allocated(self%factors)) deallocate (self%factors)
      if (allocated(self%row_scale)) deallocate (self%row_scale)
      if (allocated(self%steps)) deallocate (self%steps)
      associate (m => self%block)
         status = status_too_large
         if (m > largest_block) return
         allocate (self%by_state(m, m), self%factors(m, m), self%row_scale(m), self%steps(m), stat=status)
         if (status == 0) allocate (self%pivots(m), stat=status)
      end associate
      if (status /= 0) status = status_too_large
   end subroutine reserve_matrices

   !> df/dy of the first block, (block, block); by forward differences unless overridden.
   recursive subroutine jacobian(self, t, y, f, matrix, status)
      class(system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)  !! (n) f is `rhs` at this point.
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status

      call self%difference_jacobian(t, y, f, matrix, status)
   end subroutine jacobian

   !> What an overriding `jacobian` can fall back on.
   recursive subroutine difference_jacobian(self, t, y, f, matrix, status)
      class(system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: column(self%block), noise(self%block), wide
      integer :: j, attempt

      status = status_ok
      do j = 1, self%block
         do attempt = 0, merge(0, 2, self%differential(j))
            call difference_column(self, t, y, f, j, self%steps(j)*1e4_wp**attempt, matrix(:, j), status)
            if (status /= status_ok) return
            if (any(matrix(:, j) /= 0)) exit  ! An algebraic unknown must move something.
         end do
      end do
      if (self%algebraic == 0 .and. .not. self%fully_implicit) return
      ! An algebraic equation that adds a tiny entry to a large one loses the tiny one's step in rounding.
      noise = self%rounding_noise(y, f, matrix)
      wide = sqrt(epsilon(t))*maxval(abs(y(:self%block)))
      do j = 1, self%block
         if (self%steps(j) > 1e-3_wp*wide) cycle
         call difference_column(self, t, y, f, j, wide, column, status)
         if (status == status_ok) then
            where (matrix(:, j) == 0 .or. abs(column - matrix(:, j))*self%steps(j) <= noise) matrix(:, j) = column
         end if
         if (status == status_not_finite) status = status_ok
         if (status /= status_ok) return
      end do
   end subroutine difference_jacobian

   recursive subroutine difference_column(self, t, y, f, j, step, column, status)
      class(system_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:), f(:)
      integer, intent(in) :: j
      real(wp), value :: step
      real(wp), intent(out) :: column(:)
      integer, intent(out) :: status
      real(wp) :: moved(size(y)), changed(size(y))
      integer :: side

      moved = y
      do side = 1, -1, -2
         moved(j) = y(j) + side*step
         call self%rhs(t, moved, changed, status)
         self%difference_evaluations = self%difference_evaluations + 1
         if (status == status_ok .and. .not. all_finite(changed)) status = status_not_finite
         if (status /= status_not_finite) exit
      end do
      if (status == status_ok) column = (changed(:self%block) - f(:self%block))/(moved(j) - y(j))
   end subroutine difference_column

   !> A bound on the rounding error of each equation of the first block, from the size of its terms.
   pure function rounding_noise(self, y, f, matrix) result(noise)
      class(system_t), intent(in) :: self
      real(wp), intent(in) :: y(:), f(:), matrix(:, :)
      real(wp) :: noise(self%block)
      integer :: j

      noise = abs(f(:self%block))
      do j = 1, self%block
         noise = noise + abs(matrix(:, j)*y(j))
      end do
      noise = 4*epsilon(noise)*noise
   end function rounding_noise

   !> The right-hand side b of the Newton system at (y, y'), with its rows scaled as in `factorise`, and f = `rhs`.
   recursive subroutine newton_residual(self, t, y, slope, gamma, f, b, status)
      class(system_t), intent(inout) :: self
      real(wp), intent(in) :: t, gamma
      real(wp), contiguous, intent(in) :: y(:), slope(:)
      real(wp), contiguous, intent(out) :: f(:), b(:)
      integer, intent(out) :: status

      call self%rhs(t, y, f, status)
      if (status /= status_ok) return
      b = gamma*(f - slope)
      if (self%algebraic > 0) where (.not. self%differential) b = f
   end subroutine newton_residual

   !> Evaluate the Jacobian and keep it for any number of calls to `factorise`.
   recursive subroutine linearise(self, t, y, f, steps, status)
      class(system_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:), steps(:)
      integer, intent(out) :: status
      real(wp), allocatable :: matrix(:, :)

      call self%reserve_matrices(status)
      if (status /= status_ok) return
      self%steps = steps(:self%block)
      call move_alloc(self%by_state, matrix)  ! An argument may not alias a part of `self`.
      call self%jacobian(t, y, f, matrix, status)
      if (status == status_ok .and. .not. all(abs(matrix) <= huge(t))) status = status_not_finite
      call move_alloc(matrix, self%by_state)
   end subroutine linearise

   !> Factorise the Newton matrix, whose differential rows are those of I - gamma J and whose algebraic rows are those
   !> of -J. With gamma = 0 it serves for consistent initial values.
   subroutine factorise(self, gamma, status)
      class(system_t), intent(inout) :: self
      real(wp), intent(in) :: gamma
      integer, intent(out) :: status
      integer :: j, states

      states = self%block - self%algebraic
      do j = 1, self%block
         self%factors(:states, j) = -gamma*self%by_state(:states, j)
         self%factors(states + 1:, j) = -self%by_state(states + 1:, j)
         if (j <= states) self%factors(j, j) = self%factors(j, j) + 1
      end do
      call self%factorise_scaled(status)
   end subroutine factorise

   !> Factorise what `factors` holds. Rows are scaled first, so that the choice of pivots does not depend on units.
   subroutine factorise_scaled(self, status)
      class(system_t), intent(inout) :: self
      integer, intent(out) :: status
      integer :: j

      self%row_scale = tiny(1.0_wp)
      do j = 1, self%block
         self%row_scale = max(self%row_scale, abs(self%factors(:, j))*self%steps(j))
      end do
      self%row_scale = 1/self%row_scale
      do j = 1, self%block
         self%factors(:, j) = self%factors(:, j)*self%row_scale
      end do
      call lu_factor(self%factors, self%pivots, status)
   end subroutine factorise_scaled

   !> Overwrite b, of size n, with the solution of the Newton system.
   subroutine solve(self, b)
      class(system_t), intent(inout) :: self
      real(wp), contiguous, intent(inout) :: b(:)
      integer :: k

      do k = 1, self%copies
         associate (first => (k - 1)*self%block + 1, last => k*self%block)
            b(first:last) = b(first:last)*self%row_scale
            call lu_solve(self%factors, self%pivots, b(first:last))
         end associate
      end do
   end subroutine solve

   !> An estimate of the kept Jacobian's spectral radius, by power iteration; huge if there is none.
   real(wp) function jacobian_size(self) result(radius)
      class(system_t), intent(in) :: self
      integer, parameter :: settling = 4, measured = 4
      real(wp) :: v(self%block), growth
      integer :: k

      radius = huge(radius)
      if (.not. allocated(self%by_state)) return
      v = [(self%steps(k)*(1 + 0.5_wp*sin(real(k, wp)))*(-1)**k, k=1, self%block)]
      radius = 1
      if (self%block == 0) radius = 0
      do k = 1, settling + measured
         v = matmul(self%by_state, v)
         growth = max(maxval(abs(v)/self%steps), tiny(growth))
         v = v/growth
         if (k > settling) radius = radius*growth**(1.0_wp/measured)
      end do
   end function jacobian_size
end module dynowrap_system
