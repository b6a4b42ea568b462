!> Absolute tolerances that follow the size of the solution, so that no choice of units needs tuning.
module dynowrap_flow_tolerances
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private

   real(wp), parameter :: least_elasticity = 1e-2_wp  !! Weaker sensitivities may be rounding noise.
   !> What starts at zero is first taken for this share of the smallest size known. Too small a size costs a few steps;
   !> too large a size costs the answer.
   real(wp), parameter :: share_of_smallest = 1e-3_wp
   !> Keen tolerances go no lower than these shares: of a state's peak, and of its present value, where rounding begins.
   real(wp), parameter :: deepest_decay = 1e-40_wp, finest_motion = 1e-13_wp

   !> The public components are options. Entries are the differential states, then the integrals.
   type, public :: tolerances_t
      real(wp) :: floor = 0.1_wp               !! Values below this share of an entry's peak get no more digits.
      real(wp) :: atol = 0                     !! The user's, if positive.
      !> Hold each state to the range that it has covered, whatever its offset, and to its own size once it decays.
      logical :: keen = .false.
      real(wp) :: sensitivity_rtol = 1e-6_wp
      real(wp), allocatable :: expected(:)     !! What is known of the first entries' sizes; 0 for nothing.
      !> For each column of derivatives, the size of its unknown, or 0 if it has none yet. Columns past these are left
      !> out of the error test.
      real(wp), allocatable :: typical(:)
      real(wp), allocatable :: peak(:)         !! The result: of each entry so far.
      real(wp), allocatable, private :: influence(:)  !! Peak of each column, relative to the entries' peaks.
      real(wp), allocatable, private :: low(:), high(:), before(:)  !! Of each state so far, and its last magnitude.
   contains
      procedure :: begin, follow, is_blind
   end type tolerances_t
contains
   pure subroutine begin(self, x0, integrals, columns)
      class(tolerances_t), intent(inout) :: self
      real(wp), intent(in) :: x0(:)
      integer, intent(in) :: integrals, columns
      real(wp) :: smallest

      ! A state that grows carries its early errors along, so its later size must not loosen its start.
      self%peak = [abs(x0), spread(0.0_wp, 1, integrals)]
      if (allocated(self%expected)) then
         associate (n => min(size(self%expected), size(self%peak)))
            where (self%peak(:n) == 0) self%peak(:n) = self%expected(:n)
         end associate
      end if
      smallest = share_of_smallest
      if (any(self%peak > 0)) smallest = minval(self%peak, self%peak > 0)
      self%peak = max(self%peak, share_of_smallest*smallest)
      if (self%keen) self%low = x0
      if (self%keen) self%high = x0
      if (self%keen) self%before = abs(x0)
      if (.not. allocated(self%typical)) allocate (self%typical(0))
      associate (typical => self%typical(:min(columns, size(self%typical))))
         self%influence = merge(least_elasticity/max(typical, sqrt(tiny(smallest))), 0.0_wp, typical > 0)
      end associate
   end subroutine begin

   !> Take note of the jets of the states and of the integrals, and set the tolerances for the next step.
   pure subroutine follow(self, rtol, n, width, states, integrals, atol_states, atol_integrals)
      class(tolerances_t), intent(inout) :: self
      real(wp), intent(in) :: rtol
      integer, intent(in) :: n, width
      real(wp), intent(in) :: states(n, width), integrals(size(self%peak) - n, width)
      real(wp), intent(out) :: atol_states(n, width), atol_integrals(size(self%peak) - n, width)
      real(wp) :: share
      integer :: j

      associate (of_states => self%peak(:n), of_integrals => self%peak(n + 1:))
         of_states = max(of_states, abs(states(:, 1)))
         of_integrals = max(of_integrals, abs(integrals(:, 1)))
         atol_states(:, 1) = merge(self%atol, self%floor*rtol*of_states, self%atol > 0)
         atol_integrals(:, 1) = merge(self%atol, self%floor*rtol*of_integrals, self%atol > 0)
         if (self%keen) call sharpen(self, rtol, states(:, 1), atol_states(:, 1))
         if (self%keen) atol_integrals(:, 1) = atol_integrals(:, 1) + rtol*abs(integrals(:, 1))
         atol_states(:, 2:) = huge(share)
         atol_integrals(:, 2:) = huge(share)
         do j = 1, size(self%influence)
            self%influence(j) = max(self%influence(j), maxval(abs(states(:, 1 + j))/of_states))
            if (self%influence(j) == 0) cycle
            share = self%sensitivity_rtol*self%influence(j)
            atol_states(:, 1 + j) = share*of_states
            atol_integrals(:, 1 + j) = share*of_integrals
         end do
      end associate
   end subroutine follow

   !> The stepper then adds no relative tolerance. A state that has not yet grown to the size guessed for it may be mere
   !> noise, and keeps that size.
   pure subroutine sharpen(self, rtol, x, atol)
      type(tolerances_t), intent(inout) :: self
      real(wp), intent(in) :: rtol, x(:)
      real(wp), intent(inout) :: atol(:)

      self%low = min(self%low, x)
      self%high = max(self%high, x)
      where (max(-self%low, self%high) >= self%peak(:size(x)))
         atol = self%atol + max(rtol*min(self%high - self%low, &
                                         max(abs(x), self%before, deepest_decay*self%peak(:size(x)))), &
                                min(rtol, finest_motion)*abs(x))
      end where
      self%before = abs(x)
   end subroutine sharpen

   !> Whether some sensitivity has no size yet, so that nothing controls its error.
   pure logical function is_blind(self)
      class(tolerances_t), intent(in) :: self

      is_blind = any(self%influence == 0)
   end function is_blind
end module dynowrap_flow_tolerances
